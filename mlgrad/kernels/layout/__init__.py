"""How a mesh and its states lie in memory, and how the kernels reach them."""
