"""Run a 2D Riemann problem with the shipped network."""

import mlgrad

case = mlgrad.riemann(mlgrad.MeshSpec(cells=2000), number=12, boundary="supersonic_outflow")
weights = mlgrad.load_weights("default")
run = mlgrad.simulate(case, weights, time=mlgrad.Time("ssprk2", cfl=0.8, end=0.25))
density, u, v, pressure = run.primitives
print(f"{run.step} steps on {run.engine}; density from {density.min():.3f} to {density.max():.3f}")
