# The main kinds of flow in `broad`, on fewer and coarser meshes. Validation has finer meshes of its own.
defaults: [base, _self_]

parts:
  long: &long
    mesh: {cells: 1300, style: delaunay, seed: 21}
    train: {mild: 14, shards: 2, waves: 8}
    strength: 0.9
    integrator: ssprk2
    cfl: 0.9
    steps: 720
    stride: 24
    weight: 9.0
  calm:
    <<: *long
    mesh: {cells: 1300, style: delaunay, seed: 22}
    train: {mild: 10, shards: 2}
    strength: 0.4
    weight: 4.0
  lively:
    <<: *long
    mesh: {cells: 1300, style: frontal, seed: 23}
    train: {mild: 4, shards: 2, waves: 4}
    strength: 1.3
    weight: 2.0
  colliding:
    mesh: {cells: 1300, style: delaunay, seed: 24}
    train: {colliding: 8, shards: 4}
    cfl: 0.4
    steps: 420
    stride: 15
    weight: 2.0
  step_1: &step
    case: &case {_target_: mlgrad.data.random_cases.random_channel, number: 31, step: true}
    mesh: {cells: 2000, style: delaunay, seed: 31}
    train: {case: 1}
    integrator: ssprk2
    cfl: 1.0
    pilot: true
    steps: 1200
    stride: 24
    weight: 0.4
  step_2: {<<: *step, case: {<<: *case, number: 32}}
  step_3: {<<: *step, case: {<<: *case, number: 33}}
  finer:
    mesh: {cells: 2500, style: delaunay, seed: 25}
    validation: {mild: 4, waves: 1, colliding: 1}
    strength: 0.7
    integrator: ssprk2
    cfl: 0.9
    steps: 720
  finer_step:
    <<: *step
    case: {<<: *case, number: 43}
    mesh: {cells: 3000, style: delaunay, seed: 32}
    train: {}
    validation: {case: 1}
