# One SLURM job for each job of the sweep. Needs the `slurm` extra.
defaults:
  - submitit_slurm

name: mlgrad
timeout_min: 240
cpus_per_task: 4
mem_gb: 8
