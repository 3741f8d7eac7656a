defaults:
  - override /schedule@_global_.schedule: cosine

name: adam
lr: ${oc.select:model.suggested.adam.lr,${oc.select:dataset.suggested.adam.lr,0.01}}
betas: [0.9, 0.999]
eps: 1.0e-8
weight_decay: 0.0
amsgrad: false

search:
  lr: {log: [1.0e-4, 1]}
  betas.0: {uniform: [0.8, 0.98]}
  betas.1: {uniform: [0.9, 0.999]}
