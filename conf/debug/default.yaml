# @package _global_
# One short epoch in eager PyTorch, which stops at the first NaN in a backward pass and shows where it arose.
engine: torch
batch: {workers: 0}
trainer: {max_epochs: 1, max_steps: 10, accelerator: cpu, devices: 1, log_every_n_steps: 1, compile: false, detect_anomaly: true}
