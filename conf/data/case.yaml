# Trajectories of the case that case= and mesh.* describe; experiment=fine_tune brings those keys.
defaults: [base, _self_]

parts:
  case:
    case: ${case}
    mesh: ${mesh}
    train: {case: 1, perturbed: 3}
    validation: {perturbed: 2}
    strength: 1.0
    integrator: ssprk2
    cfl: 0.6
    steps: 1000
    stride: 4
