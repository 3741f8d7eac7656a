defaults:
  - override /model@_global_.model: transformer

name: text
path: null  # default: Python's own help texts
window: 32  # characters in one example
encoding: null  # UTF-8, or a name such as cp1252 or utf-16

# Defaults for the run, and for each optimizer from a coarse grid.
suggested:
  budget: {steps: 400, sfo: 60000, passes: 30}
  batch_size: 24
  evaluations: 10
  evaluation_size: 256
  sgd: {lr: 0.3}
  adam: {lr: 0.01}
  muon: {lr: 0.03}
  svrg: {lr: 0.3}
  sdlbfgs: {lr: 1.0, delta: 1.0}
  sdlbfgs_vr: {lr: 0.3, delta: 1.0}
