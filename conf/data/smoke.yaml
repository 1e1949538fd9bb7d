defaults: [base, _self_]

parts:
  square:
    mesh: {cells: 300, style: delaunay, seed: 0}
    train: {mild: 2, shards: 1}
    validation: {mild: 2}
    co: 0.03
    steps: 100
