defaults:
  - override /schedule@_global_.schedule: cosine

_target_: signum.Signum
lr: 0.01
beta: 0.9
