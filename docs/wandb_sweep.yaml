# wandb sweep docs/wandb_sweep.yaml, then wandb agent SWEEP_ID. Each parameter is a Hydra override.
method: bayes
metric: {name: val_gain, goal: maximize}
parameters:
  optimizer.lr: {distribution: log_uniform_values, min: 0.001, max: 0.02}
  batch.rollout: {values: [2, 5, 10]}
  model.width: {values: [8, 16]}
command: ["${env}", mlgrad, train, logger=wandb, "${args_no_hyphens}"]
