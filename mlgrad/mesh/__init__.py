"""Triangle meshes: generating, reading, checking, splitting and periodic pairing."""
