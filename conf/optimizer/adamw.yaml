defaults:
  - override /schedule@_global_.schedule: linear

name: adamw
lr: ${oc.select:model.suggested.adamw.lr,${oc.select:dataset.suggested.adamw.lr,${oc.select:dataset.suggested.adam.lr,0.01}}}
weight_decay: 0.01
betas: [0.9, 0.999]
eps: 1.0e-8
amsgrad: false

search:
  lr: {log: [1.0e-4, 1]}
  betas.0: {uniform: [0.8, 0.98]}
  betas.1: {uniform: [0.9, 0.999]}
  weight_decay: {log: [1.0e-4, 0.3]}
