defaults:
  - override /schedule@_global_.schedule: linear

_target_: pytorch_optimizer.Lion  # from the extra sdlbfgs[baselines]
name: lion
lr: 0.001
betas: [0.9, 0.99]
weight_decay: 0.0

search:  # its authors advise a step 3 to 10 times smaller than AdamW's, and a weight decay as many times larger
  lr: {log: [3.0e-5, 0.3]}
  betas.0: {uniform: [0.8, 0.98]}
  betas.1: {uniform: [0.9, 0.999]}
  weight_decay: {log: [3.0e-4, 1]}
