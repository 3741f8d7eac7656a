defaults:
  - override /schedule@_global_.schedule: linear

_target_: pytorch_optimizer.SOAP
name: soap
lr: ${oc.select:dataset.suggested.soap.lr,0.01}
weight_decay: 0.01
full_batch: false
