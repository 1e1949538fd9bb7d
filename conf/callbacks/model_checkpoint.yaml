model_checkpoint:
  _target_: lightning.pytorch.callbacks.ModelCheckpoint
  dirpath: null  # null is checkpoints/ in the run's folder
  filename: epoch_{epoch:03d}
  auto_insert_metric_name: false
  monitor: val/gain
  mode: max
  save_top_k: 1
