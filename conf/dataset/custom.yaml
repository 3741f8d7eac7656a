defaults:
  - override /model@_global_.model: auto

_target_: null  # a function or class that gives (features, targets), Datasets, DataLoaders or a LightningDataModule
