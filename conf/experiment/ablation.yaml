# @package _global_
# The small recipe that `make ablation` changes one thing at a time: the classical scheme, on 1000 cells.
defaults:
  - override /data: mild

data:
  parts:
    square: {mesh: {cells: 1000}, steps: 1200}
batch: {size: 2, order: early, rollout: 10}
loss: {data: log_l1}
trainer: {max_epochs: 1, max_steps: 300}
