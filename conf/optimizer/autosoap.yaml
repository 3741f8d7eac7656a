defaults:
  - override /schedule@_global_.schedule: constant  # it brings its own decay, over the budget

name: autosoap
lr: null  # default: it finds its own step size
weight_decay: 0.0

search: {}  # it has nothing to tune
