defaults:
  - override /model@_global_.model: tanh_network

_target_: benchmark_problems.surface
name: surface
points: 2000
