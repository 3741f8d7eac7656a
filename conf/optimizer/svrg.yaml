defaults:
  - override /schedule@_global_.schedule: constant

name: svrg
lr: ${oc.select:model.suggested.svrg.lr,${oc.select:dataset.suggested.svrg.lr,1.0}}
inner_steps: null
