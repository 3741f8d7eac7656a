format_version: 2
name: null
optimizer:
  name: sdlbfgs
  lr: 0.5
  history_size: 20
  delta: 0.1
  damping: initial
schedule:
  name: power
  beta: 0.6
dataset:
  _target_: own_loaders.Jittered
  size: 100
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
warm_start:
  steps: 0
  lr: 1.0
  batch_size: 20
output:
  iterate: last
  step_limit: null
evaluations: 2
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
sweep:
  name: null
  title: null
  part: null
