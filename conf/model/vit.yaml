name: vit
l2: 0.0
patch: 7  # the side of a patch, in pixels
width: 64
layers: 2
heads: 4

# Defaults for the run, and for the optimizers whose own would diverge.
suggested:
  budget: {steps: 800, sfo: 240000, passes: 30}
  batch_size: 64
  evaluations: 10
  evaluation_size: 2000
  sgd: {lr: 0.1}
  adam: {lr: 0.003}
  adamw: {lr: 0.003}
  svrg: {lr: 0.03}
