defaults:
  - override /schedule@_global_.schedule: constant

name: svrg
lr: ${oc.select:model.suggested.svrg.lr,${oc.select:dataset.suggested.svrg.lr,1.0}}
inner_steps: null  # the steps between two snapshots; default: one pass

search:
  lr: {log: [1.0e-3, 300]}
  schedule: {choice: [constant, cosine]}
