# The paper's data. A network that suits its training mesh can fail on others, so it is validated on other meshes and
# sizes, with walls and without, at the step of evaluation.
defaults: [base, _self_]

parts:
  square:
    mesh: {cells: 2614, style: delaunay, seed: 0}
    train: {sine: 4, disc: 2, quadrant: 2}
    validation: {sine: 0, disc: 0, quadrant: 0}
    amplitude: 6.0
    co: 0.03
    steps: 2000
  coarser:
    mesh: {cells: 1500, style: delaunay, seed: 21}
    validation: {sine: 1, disc: 1, quadrant: 1}
    co: 0.01
    steps: 2000
  finer:
    mesh: {cells: 5000, style: delaunay, seed: 22}
    validation: {mild: 4}
    strength: 0.7
    co: 0.01
    steps: 5000
  channel: &walls
    case: &case {_target_: mlgrad.data.random_cases.random_channel, number: 201}
    mesh: {cells: 3000, style: delaunay, seed: 23}
    validation: {case: 1}
    co: 0.01
    steps: 12000
  step: {<<: *walls, case: {<<: *case, number: 202, step: true}}
