defaults:
  - override /schedule@_global_.schedule: linear

name: adamw
lr: ${oc.select:model.suggested.adamw.lr,${oc.select:dataset.suggested.adamw.lr,${oc.select:dataset.suggested.adam.lr,0.01}}}
weight_decay: 0.01
