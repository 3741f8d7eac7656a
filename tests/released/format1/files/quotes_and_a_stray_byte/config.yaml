format_version: 1
name: null
optimizer:
  name: svrg
  lr: 0.1
  inner_steps: null
schedule:
  name: constant
dataset:
  name: file
  path: data
  test_path: null
  test_fraction: 0.2
  label: null
  positive: null
  ignore: []
  weighting: none
  standardize: true
  header: null
  decimal: null
  encoding: null
  first_index: null
model:
  name: auto
  l2: 0.0001
  hidden:
  - 2
  activation: sigmoid
batch_size: 12
seed: 0
budget:
  sfo: null
  passes: 6.0
  steps: null
warm_start:
  steps: 0
  lr: 1.0
  batch_size: 20
output:
  iterate: last
  step_limit: null
evaluations: 1
checkpoint:
  seconds: 60.0
data_dir: null
code_dirs: []
threads: 1
trainer:
  accelerator: cpu
  devices: 1
  num_nodes: 1
  precision: 32-true
wandb:
  mode: disabled
  project: sdlbfgs
  entity: null
sweep:
  name: null
  title: null
  part: null
