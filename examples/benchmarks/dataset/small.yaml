defaults:
  - override /model@_global_.model: small

_target_: small_problems.examples
name: small
problem: text
