defaults:
  - override /schedule@_global_.schedule: linear

name: muon  # on the hidden matrices, and AdamW on the rest
lr: ${oc.select:model.suggested.muon.lr,${oc.select:dataset.suggested.muon.lr,${oc.select:dataset.suggested.adam.lr,0.01}}}
weight_decay: 0.01
