format_version: 3
name: null
optimizer:
  name: adam
  lr: 0.01
schedule:
  name: constant
dataset:
  val_fraction: 0
  _target_: own_loaders.loaders
model:
  _target_: own_loaders.Module
  loss: null
  l2: 0.0
batch_size: 10
seed: 0
budget:
  sfo: null
  passes: null
  steps: 10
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
wandb:
  mode: disabled
  project: sdlbfgs
  entity: null
tune:
  metric: train_loss
sweep:
  name: null
  title: null
  part: null
