best_checkpoint:
  _target_: pytorch_lightning.callbacks.ModelCheckpoint
  monitor: ${tune.metric}
  mode: null  # default: the metric's own direction
  filename: best
  enable_version_counter: false
