# Several mesh styles, time steps, integrators and shock strengths.
defaults: [base, _self_]

parts:
  delaunay:
    mesh: {cells: 2500, style: delaunay, seed: 1}
    train: {mild: 4, shards: 4}
    validation: {mild: 2, shards: 2}
    co: 0.02
    steps: 2000
    stride: 5
    weight: 3.0
  frontal:
    mesh: {cells: 2500, style: frontal, seed: 2}
    train: {mild: 2, shards: 4}
    validation: {mild: 1, shards: 1}
    cfl: 0.3
    steps: 1000
    stride: 5
  graded:
    mesh: {cells: 2500, style: graded, seed: 3}
    train: {mild: 2, shards: 4}
    validation: {shards: 2}
    strength: 2.0
    integrator: ssprk2
    cfl: 0.8
    steps: 1000
    stride: 5
  stretched:
    mesh: {cells: 2500, style: stretched, seed: 4}
    train: {quadrant: 2, shards: 4}
    validation: {shards: 2}
    integrator: ssprk2
    cfl: 0.8
    steps: 1000
    stride: 5
