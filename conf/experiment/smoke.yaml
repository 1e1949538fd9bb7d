# @package _global_
# A few seconds of training, to check an installation.
defaults:
  - override /data: smoke

engine: torch  # so short a run is over before the kernels' derivative has compiled
batch: {rollout: 2}
trainer: {max_epochs: 2, max_steps: 40, log_every_n_steps: 5, compile: false}
