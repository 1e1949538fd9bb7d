defaults:
  - common
  - study
  - suite: convergence
  - _self_

levels: 4  # meshes: the row's own, then half as many cells each time
