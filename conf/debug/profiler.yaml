# @package _global_
# Where the time of 100 updates goes, on the engine that the run would use. The table is fit-profile.txt.
trainer:
  max_epochs: 1
  max_steps: 100
  profiler: {_target_: lightning.pytorch.profilers.SimpleProfiler, filename: profile}
