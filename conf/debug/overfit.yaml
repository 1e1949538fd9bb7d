# @package _global_
# The same three batches in each of 20 epochs.
defaults: [default, _self_]

trainer: {max_epochs: 20, max_steps: 60, overfit_batches: 3, check_val_every_n_epoch: 20}
