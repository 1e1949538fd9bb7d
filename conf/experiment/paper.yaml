# @package _global_
# The paper's recipe. It does not give its batch size: 8 is our choice.
defaults:
  - override /data: paper
  - override /model: paper
  - override /optimizer: lion

alpha_bounds: {gg: 0.175}  # for model=paper: under Green-Gauss α counts twice
scheme: {refresh: 4}  # at the paper's small steps this changes no gain, and it halves the cost
batch: {size: 8, order: shuffled, rollout: 1}
loss: {data: pointwise, tvd: 1.0e-6, entropy: 1.0e+5, reg: 1.0e-4}
trainer: {max_epochs: 30, max_steps: null}
