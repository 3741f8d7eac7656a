name: resnet
l2: 0.0
channels: [16, 32, 64]  # of each stage
blocks: 1  # in each stage

# Defaults for the run, and for the optimizers whose own would diverge.
suggested:
  budget: {steps: 800, sfo: 240000, passes: 30}
  batch_size: 64
  evaluations: 10
  evaluation_size: 2000
  sgd: {lr: 0.1}
  svrg: {lr: 0.03}
