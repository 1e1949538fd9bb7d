# @package _global_
# The recipe of weights=steady.
defaults:
  - override /data: steady
  - override /model: steady_tuner
  - override /optimizer: matrix_soap

scheme: {gradient: capped_lsq, limiter: smooth, flux: auto, refresh: 16}
stepping: {integrator: hancock, cfl: 1.0, steady: true}
batch: {size: 1, order: early, rollout: 1, warmup: 1}
loss: {data: log_l1, change: 0.2, overshoot: 0.8, slowness: 0.15}
optimizer: {lr: 0.015, clip_cotangents: 5.0}
trainer: {max_epochs: 3, max_steps: 12000}
