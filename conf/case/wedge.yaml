# @package _global_
# Steady supersonic flow over a ramp.
case:
  _target_: mlgrad.cases.shocks.wedge
  mach: 2.0
  angle: 10.0  # degrees
  boundaries: null  # {name:kind,...} for the mesh's groups

mesh:
  cells: 7000
