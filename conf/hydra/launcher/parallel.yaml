# Several jobs at once on this machine, which share its cores evenly. Needs the `sweep` extra.
defaults:
  - joblib

n_jobs: 2
