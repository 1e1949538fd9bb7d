"""The passes of a stage at one place, which the CPU and CUDA loops share."""
