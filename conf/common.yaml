# @package _global_
# The keys that every command has; see docs/configuration.md.
defaults:
  - _self_
  - override /hydra/hydra_logging: none  # each run sets up its own log
  - override /hydra/job_logging: none

seed: 0
engine: auto  # auto, torch, numba or cuda
threads: null  # null uses every core
precision: 32  # 32 or 64
weights: none  # none (the classical scheme), default, another shipped name, or a path

scheme:  # null takes the value that the weights were trained for, or else the case's
  gradient: null  # lsq or gg
  limiter: null
  flux: null
  k: null  # Venkatakrishnan's constant
  steepening: null  # a factor on the gradient
  room: null  # a factor on the limiter's bounds
  refresh: null  # steps between evaluations of the network

hydra:
  output_subdir: null
  run:
    dir: ""  # empty makes a new outputs/<command>/<time>
  sweep:
    dir: ""
  job:
    chdir: false
