"""Comparisons of schemes: gain, convergence and cost."""
