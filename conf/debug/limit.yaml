# @package _global_
# Three epochs of five batches.
defaults: [default, _self_]

trainer: {max_epochs: 3, max_steps: 15, limit_train_batches: 5, limit_val_batches: 1}
