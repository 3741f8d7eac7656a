defaults:
  - override /model@_global_.model: pinn

name: poisson  # Laplace(u) + wave_number^2 u = f on a square
points: 600  # an example is one point inside, and one on the edge
stream: false  # true: new points in every batch
solution: bump  # or waves
wave_number: 0.0
edge_weight: 1.0

# Defaults for the run, and for each optimizer from a coarse grid.
suggested:
  budget: {sfo: 300000}
  sgd: {lr: 0.01}
  adam: {lr: 0.03}
  svrg: {lr: 0.01}
  sdbfgs: {lr: 0.01}
  sdlbfgs: {lr: 0.3, delta: 10.0}
  sdlbfgs_vr: {lr: 0.1, delta: 10.0}
