# @package _global_
# The second half of the recipe of weights=default. Give it weights=PATH from experiment=default.
defaults: [default, _self_]

seed: 1
weights: default
data:
  parts:
    step_1: &often {weight: 0.6}
    step_2: *often
    step_3: *often
    step_4: *often
    step_5: *often
    step_6: *often
    step_7: *often
    step_8: *often
    step_9: *often
    step_10: *often
    step_11: *often
    step_12: *often
optimizer: {lr: 6.0e-3}
trainer: {max_epochs: 1, max_steps: 2000}
