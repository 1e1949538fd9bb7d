"""Training a network through the differentiable simulator. The entry is `mlgrad.training.fit.train`."""
