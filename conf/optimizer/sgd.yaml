defaults:
  - override /schedule@_global_.schedule: cosine

name: sgd
lr: ${oc.select:model.suggested.sgd.lr,${oc.select:dataset.suggested.sgd.lr,1.0}}
momentum: 0.0
