defaults:
  - _self_
  - schedule: constant
  - model: svm
  - optimizer: sdlbfgs  # brings its schedule
  - dataset: synthetic  # brings its model
  - override hydra/help: sdlbfgs
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

name: null
seed: 0
batch_size: ${oc.select:dataset.suggested.${optimizer.name}.batch_size,100}

budget:
  sfo: null
  passes: null
  steps: null

warm_start:
  steps: 0
  lr: 1.0
  batch_size: 20

evaluations: 30
data_dir: null
threads: 1

trainer:
  accelerator: cpu
  precision: 32-true

wandb:
  mode: offline
  project: sdlbfgs
  entity: null

hydra:
  job:
    name: sdlbfgs-train
  output_subdir: null  # a run writes its own config.yaml, and only once the config has passed
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
