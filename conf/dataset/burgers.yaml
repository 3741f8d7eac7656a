defaults:
  - override /model@_global_.model: pinn

name: burgers  # u_t + u u_x = 0.05 u_xx, from u = -sin(pi x)
points: 1000
stream: false  # true: new points in every batch

# Defaults for the run, and for each optimizer from a coarse grid.
suggested:
  budget: {sfo: 300000}
  pinn: {hidden: [20, 20, 20]}
  sgd: {lr: 0.03}
  adam: {lr: 0.03}
  svrg: {lr: 0.03}
  sdbfgs: {lr: 0.1}
  sdlbfgs: {lr: 0.3, delta: 3.0}
  sdlbfgs_vr: {lr: 0.1, delta: 3.0}
