"""The reverse-mode derivative of the CPU kernels."""
