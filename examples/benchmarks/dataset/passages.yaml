defaults:
  - override /model@_global_.model: upper_layers

_target_: benchmark_problems.passages
name: passages

suggested:
  adamw: {lr: 0.0003}
  muon: {lr: 0.001}
  soap: {lr: 0.001}
