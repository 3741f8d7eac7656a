name: synthetic
features: 500
density: 0.05
train_size: 20000
test_size: 5000
stream: false  # true: new examples in every batch, and train_size of them only for the training metrics
start: zero  # or paper: uniform on [0, 5]

# Defaults for each optimizer, from a coarse grid at the default budget.
suggested:
  sgd: {lr: 3.0}
  adam: {lr: 0.03}
  svrg: {lr: 10.0}
  sdbfgs: {lr: 3.0}
  sdlbfgs: {lr: 3.0, delta: 0.03}
