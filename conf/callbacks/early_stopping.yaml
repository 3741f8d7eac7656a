early_stopping:
  _target_: pytorch_lightning.callbacks.EarlyStopping
  monitor: ${tune.metric}
  mode: null  # default: the metric's own direction
  patience: 3  # the evaluations with no improvement after which the run stops
  min_delta: 0.0
