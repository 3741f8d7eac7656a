defaults:
  - override /schedule@_global_.schedule: linear

name: muon  # on the hidden matrices, and AdamW on the rest
lr: ${oc.select:model.suggested.muon.lr,${oc.select:dataset.suggested.muon.lr,${oc.select:dataset.suggested.adam.lr,0.01}}}
weight_decay: 0.01
momentum: 0.95
nesterov: true
ns_steps: 5
ns_coefficients: [3.4445, -4.775, 2.0315]
adjust_lr_fn: match_rms_adamw  # so that one lr serves both optimizers
betas: [0.9, 0.999]  # this key and the next are AdamW's
eps: 1.0e-8

search:
  lr: {log: [1.0e-4, 1]}
  momentum: {uniform: [0.8, 0.98]}
  betas.0: {uniform: [0.8, 0.98]}
  betas.1: {uniform: [0.9, 0.999]}
  weight_decay: {log: [1.0e-4, 0.3]}
