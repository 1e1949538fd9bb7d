# @package _global_
defaults:
  - override /data: mild
  - override /model: equivariant
  - override /optimizer: adam

batch: {size: 2, order: early, rollout: 10}
loss: {data: log_l1}
trainer: {max_epochs: 10, max_steps: 1500}
