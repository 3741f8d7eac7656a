defaults:
  - override /schedule@_global_.schedule: constant  # it brings its own decay, over the budget

name: autosoap
lr: null  # it finds its own
weight_decay: 0.0

search: {}  # it has nothing to tune
