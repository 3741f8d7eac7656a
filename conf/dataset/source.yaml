defaults:
  - override /model@_global_.model: transformer

name: source  # the bytes of Python's standard library
window: 32  # bytes in one example

# Defaults for the run, and for each optimizer as on dataset=text. A snapshot alone costs a pass.
suggested:
  budget: {steps: 400, sfo: 1000000}
  batch_size: 24
  evaluations: 10
  evaluation_size: 256
  sgd: {lr: 0.3}
  adam: {lr: 0.01}
  muon: {lr: 0.03}
  svrg: {lr: 0.3}
  sdlbfgs: {lr: 1.0, delta: 1.0}
  sdlbfgs_vr: {lr: 0.3, delta: 1.0}
