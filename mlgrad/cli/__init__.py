"""The `mlgrad` program: its commands, and the frame that runs them."""
