defaults:
  - override /schedule@_global_.schedule: linear

_target_: pytorch_optimizer.SOAP  # from the extra sdlbfgs[baselines]
name: soap
lr: ${oc.select:dataset.suggested.soap.lr,0.01}
betas: [0.95, 0.95]
weight_decay: 0.01
precondition_frequency: 10
full_batch: false

search:
  lr: {log: [1.0e-4, 1]}
  betas.0: {uniform: [0.8, 0.98]}
  betas.1: {uniform: [0.9, 0.999]}
  weight_decay: {log: [1.0e-4, 0.3]}
