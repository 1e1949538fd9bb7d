"""The built-in networks inside the kernels: each module blocks one network and evaluates it."""
