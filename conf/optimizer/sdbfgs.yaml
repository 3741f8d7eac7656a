defaults:
  - override /schedule@_global_.schedule: inverse

name: sdbfgs
lr: ${oc.select:dataset.suggested.sdbfgs.lr,1.0}

search:
  lr: {log: [1.0e-3, 10]}
  schedule: {choice: [inverse, cosine]}
