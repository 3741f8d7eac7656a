defaults:
  - override /schedule@_global_.schedule: inverse

name: sdbfgs
lr: ${oc.select:dataset.suggested.sdbfgs.lr,1.0}
