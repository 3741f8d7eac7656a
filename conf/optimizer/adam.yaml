defaults:
  - override /schedule@_global_.schedule: cosine

name: adam
lr: ${oc.select:model.suggested.adam.lr,${oc.select:dataset.suggested.adam.lr,0.01}}
