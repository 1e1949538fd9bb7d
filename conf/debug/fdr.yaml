# @package _global_
# One update, and one batch of validation.
defaults: [default, _self_]

trainer: {fast_dev_run: true}
