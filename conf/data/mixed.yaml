# Several mesh styles, time steps, integrators and shock strengths, with walls and without.
defaults: [base, _self_]

parts:
  long:  # large steps make a window span many cells, and the runs end in smooth flow
    mesh: {cells: 2500, style: delaunay, seed: 8}
    train: {mild: 18, shards: 4}
    validation: {mild: 4}
    strength: 0.8
    integrator: ssprk2
    cfl: 0.9
    steps: 1080
    stride: 36
    weight: 9.0
  calm:  # weak waves, among which contacts and shear layers last
    mesh: {cells: 2500, style: delaunay, seed: 9}
    train: {mild: 14, shards: 4}
    validation: {mild: 8}
    strength: 0.4
    integrator: ssprk2
    cfl: 0.9
    steps: 1080
    stride: 36
    weight: 7.0
  colliding:
    mesh: {cells: 2500, style: delaunay, seed: 10}
    train: {colliding: 14}
    validation: {colliding: 8}
    cfl: 0.4
    steps: 600
    stride: 15
    weight: 3.0
  small_step:
    mesh: {cells: 2500, style: delaunay, seed: 1}
    train: {mild: 10, shards: 6}
    validation: {mild: 5, shards: 1}
    cfl: 0.12
    steps: 6000
    stride: 20
  large_step:  # explicit Euler near its limit
    mesh: {cells: 2500, style: delaunay, seed: 2}
    train: {mild: 4, shards: 6}
    validation: {mild: 1, shards: 1}
    cfl: 0.9
    steps: 400
    stride: 10
  frontal:
    mesh: {cells: 2500, style: frontal, seed: 3}
    train: {mild: 4, shards: 4}
    validation: {mild: 1, shards: 1}
    cfl: 0.25
    steps: 800
    stride: 10
  supersonic:
    mesh: {cells: 2500, style: delaunay, seed: 7}
    train: {disc: 2, shards: 8}
    validation: {shards: 2}
    strength: 2.0
    cfl: 0.15
    steps: 1600
    stride: 20
    weight: 1.5
  strong:
    mesh: {cells: 2500, style: graded, seed: 4}
    train: {quadrant: 2, shards: 6}
    validation: {shards: 2}
    strength: 3.0
    integrator: ssprk2
    cfl: 0.6
    steps: 800
    stride: 10
  stretched:
    mesh: {cells: 2500, style: stretched, seed: 5}
    train: {mild: 3, shards: 3}
    validation: {mild: 1, shards: 1}
    cfl: 0.3
    steps: 1500
    stride: 20
    weight: 0.5
  quads:
    mesh: {cells: 2500, style: quads, seed: 6}
    train: {mild: 3, shards: 3}
    validation: {mild: 1, shards: 1}
    integrator: ssprk2
    cfl: 0.6
    steps: 300
    stride: 5
    weight: 0.5
  finer:
    mesh: {cells: 5000, style: delaunay, seed: 12}
    validation: {mild: 6}
    strength: 0.6
    integrator: ssprk2
    cfl: 0.5
    steps: 1500
  channel_1: &channel  # walls, corners and shocks that stand still
    case: &case {_target_: mlgrad.data.random_cases.random_channel, number: 11}
    mesh: {cells: 2500, style: delaunay, seed: 11}
    train: {case: 1}
    validation: {}
    integrator: ssprk2
    cfl: 0.8
    pilot: true
    steps: 1500
    stride: 15
    weight: 0.3
  channel_2: {<<: *channel, case: {<<: *case, number: 12}}
  channel_3: {<<: *channel, case: {<<: *case, number: 13}}
  channel_4: {<<: *channel, case: {<<: *case, number: 14}}
  channel_5: {<<: *channel, case: {<<: *case, number: 15}}
  channel_6: {<<: *channel, case: {<<: *case, number: 16}}
  channel_7: {<<: *channel, case: {<<: *case, number: 17}, train: {}, validation: {case: 1}}
  channel_8: {<<: *channel, case: {<<: *case, number: 18}, train: {}, validation: {case: 1}}
  channel_9: {<<: *channel, case: {<<: *case, number: 19}, train: {}, validation: {case: 1}}
  channel_10: {<<: *channel, case: {<<: *case, number: 20}, train: {}, validation: {case: 1}}
  step_1: &step  # a corner's error moves shocks far downstream, which only long windows see
    case: &facing {<<: *case, number: 31, step: true}
    mesh: {cells: 3000, style: delaunay, seed: 31}
    train: {case: 1}
    validation: {}
    integrator: ssprk2
    cfl: 1.0
    pilot: true
    steps: 1500
    stride: 30
    weight: 0.9
  step_2: {<<: *step, case: {<<: *facing, number: 32}}
  step_3: {<<: *step, case: {<<: *facing, number: 33}}
  step_4: {<<: *step, case: {<<: *facing, number: 34}}
  step_5: {<<: *step, case: {<<: *facing, number: 35}}
  step_6: {<<: *step, case: {<<: *facing, number: 36}}
  step_7: {<<: *step, case: {<<: *facing, number: 37}}
  step_8: {<<: *step, case: {<<: *facing, number: 38}}
  step_9: {<<: *step, case: {<<: *facing, number: 39}}
  step_10: {<<: *step, case: {<<: *facing, number: 40}}
  step_11: {<<: *step, case: {<<: *facing, number: 41}}
  step_12: {<<: *step, case: {<<: *facing, number: 42}}
  step_13: &unseen
    <<: *step
    case: {<<: *facing, number: 43}
    mesh: {cells: 6000, style: delaunay, seed: 32}
    train: {}
    validation: {case: 1}
    steps: 2400
  step_14: {<<: *unseen, case: {<<: *facing, number: 44}}
  step_15: {<<: *unseen, case: {<<: *facing, number: 45}}
