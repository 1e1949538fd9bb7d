# @package _global_
# The paper's network in the paper's classical scheme, trained on long windows of varied flows.
defaults:
  - override /data: mixed
  - override /model: deeponet
  - override /optimizer: soap

model: {alpha_bound: 1.0, floor: 0.05}
scheme: {refresh: 8}
batch: {size: 1, order: early, rollout: 4, warmup: 15}
loss: {data: log_l1}
optimizer: {lr: 5.0e-3}
trainer: {max_epochs: 3, max_steps: 2100}
