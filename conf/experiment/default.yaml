# @package _global_
# The recipe of weights=default.
defaults:
  - override /data: mixed
  - override /model: equivariant
  - override /optimizer: adam

scheme: {limiter: barth_jespersen, flux: rusanov, refresh: 4}
batch: {size: 2, order: early, rollout: 4, warmup: 30}
loss: {data: log_l1}
optimizer: {lr: 0.02}
trainer: {max_epochs: 3, max_steps: 750}
