defaults:
  - override /model@_global_.model: distilgpt2

_target_: benchmark_problems.gpt2_windows
name: gpt2_windows

suggested:
  adamw: {lr: 0.0003}
