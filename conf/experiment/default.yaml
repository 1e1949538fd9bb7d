# @package _global_
# The recipe of weights=default.
defaults:
  - override /data: broad
  - override /model: equivariant_16
  - override /optimizer: soap

scheme: {limiter: barth_jespersen, flux: rusanov, refresh: 6}
batch: {size: 2, order: early, rollout: 4, warmup: 15}
loss: {data: log_l1}
optimizer: {lr: 0.015}
trainer: {max_epochs: 2, max_steps: 2400}
