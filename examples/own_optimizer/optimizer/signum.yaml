defaults:
  - override /schedule@_global_.schedule: cosine

_target_: signum.Signum
lr: 0.01
beta: 0.9

search:
  lr: {log: [1.0e-4, 1]}
  beta: {uniform: [0.8, 0.99]}
