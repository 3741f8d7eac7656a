tensorboard:
  _target_: pytorch_lightning.loggers.TensorBoardLogger  # it writes to tensorboard/ in the run folder
  name: tensorboard
  version: ""
  default_hp_metric: false
