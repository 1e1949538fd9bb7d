"""Training data: random initial conditions, projected reference trajectories, and batches of windows on them."""
