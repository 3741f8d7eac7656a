defaults:
  - override /schedule@_global_.schedule: cosine

name: sgd
lr: ${oc.select:model.suggested.sgd.lr,${oc.select:dataset.suggested.sgd.lr,1.0}}
momentum: 0.0
dampening: 0.0
nesterov: false
weight_decay: 0.0

search:
  lr: {log: [1.0e-3, 30]}
  momentum: {uniform: [0.5, 0.99]}
