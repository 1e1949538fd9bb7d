# Mostly subsonic states; the paper's are mostly far supersonic.
defaults: [base, _self_]

parts:
  square:
    mesh: {cells: 2562, style: delaunay, seed: 0}
    train: {sine: 2, disc: 1, quadrant: 1, mild: 8}
    validation: {quadrant: 1, mild: 5}
    amplitude: 2.0
    strength: 1.0
    co: 0.03
    steps: 2000
