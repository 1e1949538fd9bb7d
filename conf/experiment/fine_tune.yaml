# @package _global_
# Goes on from given weights, on a case and mesh of your own.
defaults:
  - _self_
  - /case: custom
  - override /data: case

mesh: {cells: 2500, path: null, style: delaunay, scale: 1.0}
weights: default
batch: {rollout: 2, warmup: 20}
optimizer: {lr: 1.0e-3}
trainer: {max_epochs: 6, max_steps: 300}
