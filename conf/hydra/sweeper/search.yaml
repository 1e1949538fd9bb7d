# Optuna's search for the training with the highest validation gain. Needs the `sweep` extra.
defaults:
  - optuna

direction: maximize
study_name: val_gain
n_trials: 20
n_jobs: 2  # trials proposed at a time; a parallel launcher runs them together
max_failure_rate: 1.0  # a failed trial does not end the search
sampler:
  seed: 0
params:  # a range on the command line adds to these or replaces one; a single value there fixes it
  optimizer.lr: tag(log, interval(1e-4, 1e-2))
