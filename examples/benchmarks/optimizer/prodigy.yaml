defaults:
  - override /schedule@_global_.schedule: linear

_target_: pytorch_optimizer.Prodigy
name: prodigy
safeguard_warmup: true
