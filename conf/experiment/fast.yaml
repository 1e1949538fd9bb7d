# @package _global_
# The recipe of weights=fast.
defaults:
  - override /data: sharp
  - override /model: tuner
  - override /optimizer: soap

scheme: {limiter: barth_jespersen, flux: hllc, refresh: 4}
stepping: {integrator: hancock, cfl: 1.2, delaunay_cfl: 2.0}
batch: {size: 1, order: early, rollout: 2, warmup: 4}
loss: {data: log_l1}
optimizer: {lr: 0.015}
trainer: {max_epochs: 6, max_steps: 3000}
