# @package _global_
# The paper's recipe. It does not give its batch size: 8 is our choice.
defaults:
  - override /data: paper
  - override /model: deeponet
  - override /optimizer: lion

batch: {size: 8, order: shuffled, rollout: 1}
loss: {data: l2, tvd: 1.0e-6, entropy: 1.0e+5, reg: 1.0e-4}
trainer: {max_epochs: 30, max_steps: null}
