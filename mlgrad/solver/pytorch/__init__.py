"""The differentiable step, in PyTorch."""
