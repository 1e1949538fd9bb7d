# Random steady flows from Mach 0.5 to 6.5, for experiment=steady. docs/steady.md lists a part's keys.
steady: true
seed: 0  # of the flows and their meshes
parts:
  ramp: &exact {kind: ramp, train: 80, validation: 4, cells: [1200, 6000], validation_cells: 7000, weight: 5.0}
  reflection: {<<: *exact, kind: reflection, train: 36, validation: 2, weight: 2.5}
  diamond: {<<: *exact, kind: diamond, train: 36, validation: 2, weight: 3.0}
  corner: {<<: *exact, kind: corner, train: 28, validation: 2, weight: 2.0}
  vortex: {kind: vortex, train: 32, validation: 2, cells: [1200, 3000], weight: 2.0}
  channel: {kind: channel, train: 6, meshes: 3, validation: 1, reference_cells: 48000, weight: 1.0}
  wavy: {kind: wavy, train: 6, meshes: 3, validation: 1, weight: 1.0}
  blunt: {kind: blunt, train: 7, meshes: 6, validation: 2, validation_cells: 2500, reference_cells: 36000, weight: 3.0}
  bump: {kind: bump, train: 3, meshes: 2, validation: 1, validation_cells: 2500, reference_cells: 16000, weight: 0.3}
  airfoil: {kind: airfoil, train: 6, meshes: 2, validation: 2, cells: [1600, 2400], weight: 0.7}
