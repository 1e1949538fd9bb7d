# @package _global_
# The recipe of `make run`: the default one, with less data and fewer updates.
defaults:
  - default
  - override /data: quick
  - _self_

trainer: {max_epochs: 4, max_steps: 700}
