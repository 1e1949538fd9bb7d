# @package _global_
# The keys that evaluate and converge share; see docs/evaluation.md.
weights: ${oc.select:suite.weights,default}
compare: ${suite.compare}  # further weights to show beside `weights`
only: []  # names of rows or cases; empty runs them all
baselines: true  # false skips the fine reference, the schemes with no network and the gain at equal run time

mesh:  # null takes each row's value
  cells: null
  style: null

time:  # null takes each row's value
  integrator: null
  co: null
  cfl: null
  end: null
  steps: null
