defaults:
  - override /schedule@_global_.schedule: constant  # its averaging takes the place of a decay

_target_: pytorch_optimizer.ScheduleFreeAdamW  # from the extra sdlbfgs[baselines]
name: schedule_free
lr: 0.01
betas: [0.9, 0.999]
weight_decay: 0.0
warmup_steps: 20

search:
  lr: {log: [3.0e-4, 3]}  # its authors advise 1 to 10 times AdamW's
  betas.0: {uniform: [0.8, 0.98]}
  betas.1: {uniform: [0.9, 0.999]}
  weight_decay: {log: [1.0e-4, 0.3]}
  warmup_steps: {log: [5, 100]}
