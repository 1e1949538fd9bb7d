# The keys of `train`, so that the same overrides name the same data. Only data.*, scheme.gradient and threads matter.
defaults:
  - train
  - _self_
