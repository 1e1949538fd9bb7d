defaults: [base, _self_]

parts:
  square:
    mesh: {cells: 2614, style: delaunay, seed: 0}
    train: {sine: 4, disc: 2, quadrant: 2}
    validation: {sine: 2, disc: 1, quadrant: 1}
    amplitude: 6.0
    co: 0.03
    steps: 2000
