name: cnn
l2: 0.0
channels: [16, 32, 32]

# Defaults for the run, and for each optimizer from a coarse grid on MNIST.
suggested:
  budget: {steps: 800, sfo: 240000, passes: 30}
  batch_size: 64
  evaluations: 10
  evaluation_size: 2000
  sgd: {lr: 0.1}
  adam: {lr: 0.01}
  adamw: {lr: 0.03}
  muon: {lr: 0.03}
  svrg: {lr: 0.03}
  sdlbfgs: {lr: 1.0, delta: 3.0}
  sdlbfgs_vr: {lr: 0.1, delta: 3.0}
