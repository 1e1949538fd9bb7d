"""The fused engines, and their adjoint."""
