format_version: 4
name: null
optimizer:
  _target_: torch.optim.RMSprop
  name: RMSprop
  lr: 0.01
  full_batch: false
schedule:
  name: constant
dataset:
  val_fraction: 0
  name: synthetic
  features: 8
  density: 0.5
  train_size: 100
  test_size: 20
  stream: false
  start: zero
model:
  name: mlp
  l2: 5.0e-05
  hidden:
  - 3
  activation: sigmoid
batch_size: 10
seed: 0
budget:
  sfo: null
  passes: null
  steps: 13
  seconds: null
warm_start:
  steps: 0
  lr: 1.0
  batch_size: 20
output:
  iterate: last
  step_limit: null
evaluations: 2
evaluation_size: null
checkpoint:
  seconds: 60.0
data_dir: null
code_dirs: []
threads: 1
trainer:
  accelerator: cpu
  devices: 1
  num_nodes: 1
  precision: 64-true
  gradient_clip_val: null
  gradient_clip_algorithm: null
  accumulate_grad_batches: 1
callbacks: {}
loggers: {}
wandb:
  mode: disabled
  project: sdlbfgs
  entity: null
  tags: []
  notes: null
tune:
  metric: train_loss
  mode: null
  stage: null
  searched: []
sweep:
  name: null
  title: null
  part: null
