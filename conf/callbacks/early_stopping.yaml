early_stopping:
  _target_: pytorch_lightning.callbacks.EarlyStopping
  monitor: ${tune.metric}
  mode: null  # default: the metric's own direction
  patience: 3  # evaluations
  min_delta: 0.0
