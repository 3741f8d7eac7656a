defaults:
  - override /model@_global_.model: auto

_target_: null  # a function that gives (features, targets), a torch Dataset, or two of these as (train, test)
