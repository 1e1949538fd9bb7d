# The data of `mixed`, with more weight on long runs of moving waves.
defaults: [mixed, _self_]

parts:
  lively: &long
    mesh: {cells: 2500, style: delaunay, seed: 13}
    train: {mild: 20}
    validation: {mild: 3}
    strength: 1.2
    integrator: ssprk2
    cfl: 1.0
    steps: 1080
    stride: 36
    weight: 5.0
  waves:
    <<: *long
    mesh: {cells: 2500, style: delaunay, seed: 14}
    train: {waves: 20}
    validation: {waves: 4}
    strength: 1.0
    weight: 9.0
  colliding: {weight: 1.5}
  channel_1: &rare {weight: 0.1}
  channel_2: *rare
  channel_3: *rare
  channel_4: *rare
  channel_5: *rare
  channel_6: *rare
  step_1: &seldom {weight: 0.2}
  step_2: *seldom
  step_3: *seldom
  step_4: *seldom
  step_5: *seldom
  step_6: *seldom
  step_7: *seldom
  step_8: *seldom
  step_9: *seldom
  step_10: *seldom
  step_11: *seldom
  step_12: *seldom
