"""The differentiable PyTorch simulator, and the time marching that every engine shares."""
