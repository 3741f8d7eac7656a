defaults:
  - override /schedule@_global_.schedule: constant

name: lbfgs
lr: 1.0  # where the line search starts
history_size: 20

search:
  history_size: {log: [5, 200]}
