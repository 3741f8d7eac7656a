defaults:
  - override /schedule@_global_.schedule: linear

_target_: pytorch_optimizer.Prodigy  # from the extra sdlbfgs[baselines]
name: prodigy
lr: 1.0  # it finds its own step size, which d_coef scales
d_coef: 1.0
betas: [0.9, 0.999]
weight_decay: 0.0
safeguard_warmup: true

search:
  d_coef: {log: [0.3, 10]}
  betas.0: {uniform: [0.8, 0.98]}
  betas.1: {uniform: [0.9, 0.999]}
  weight_decay: {log: [1.0e-4, 0.3]}
