defaults:
  - _self_
  - schedule: constant
  - model: svm
  - optimizer: sdlbfgs_vr  # brings its schedule
  - dataset: synthetic  # brings its model
  - callbacks: null
  - loggers: null
  - sweep: null
  - override hydra/help: sdlbfgs
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

name: null  # labels the run in W&B and in reports
seed: 0
split_seed: null  # chooses the held-out rows; default: seed. A study gives all its runs the same.
# A model or a dataset may suggest defaults, here and in the optimizers' configs. The model's come first.
batch_size: ${oc.select:model.suggested.batch_size,${oc.select:'dataset.suggested.${oc.select:optimizer.name,custom}.batch_size',${oc.select:dataset.suggested.batch_size,100}}}

dataset:
  val_fraction: 0  # of the training examples, set aside to validate

budget:  # the first limit reached ends the run; with none, it is 30 passes or the problem's own default
  sfo: null
  passes: null
  steps: null
  seconds: null
  epochs: null

warm_start:  # steps of SGD at lr / k before the method; steps=T takes as many as there are examples
  steps: 0
  lr: 1.0
  batch_size: 20

output:
  iterate: last  # or uniform or p_r, for an iterate drawn at random
  step_limit: null  # p_r needs one above optimizer.lr

evaluations: ${oc.select:model.suggested.evaluations,${oc.select:dataset.suggested.evaluations,30}}
evaluation_size: ${oc.select:model.suggested.evaluation_size,${oc.select:dataset.suggested.evaluation_size,null}}
resume: null  # a run folder or a checkpoint to go on with
checkpoint:
  seconds: 60  # between two checkpoints

data_dir: null  # default: the variable SDLBFGS_DATA, else your cache folder
code_dirs: []  # where a _target_ is looked for; --config-dir and the working folder are added
threads: 1

trainer:  # add any other argument of Lightning's Trainer as +trainer.KEY=value
  accelerator: cpu
  devices: 1
  num_nodes: 1
  precision: 32-true
  gradient_clip_val: null
  gradient_clip_algorithm: null  # norm, or value
  accumulate_grad_batches: 1
  capture: auto  # true replays each step as a CUDA graph

callbacks: {}  # any of Lightning's, as +callbacks.NAME._target_=...
loggers: {}  # beside W&B

wandb:
  mode: ${oc.env:WANDB_MODE,offline}
  project: ${oc.env:WANDB_PROJECT,sdlbfgs}
  entity: ${oc.env:WANDB_ENTITY,null}
  tags: []
  notes: null
  log_model: false  # true logs the checkpoints as an artifact
  finish_seconds: null  # that an online run waits for its upload; default: 30, or 600 with log_model

tune:
  metric: train_loss  # by which sweeps tune, and the report ranks
  mode: null  # min or max, for a metric that your module logs
  trials: 16  # in a study: the settings that each method gets on each problem, all on one seed
  seeds: 5  # in a study: how many other seeds the best setting then runs on
  search: {}  # in a study: a search space that every method gets beside its own

sweep:  # a named sweep fills these in; docs/sweeps.md explains them
  name: null
  title: null
  include: []
  common: ""
  parts: []
  part: null
  problems: {}
  problem: null
  tune_on_first_seed: false
  study: false
  stored: false  # the other methods' results, for a study of optimizer=NAME: true for the package's, or a file
  scale: 1  # on the command, it multiplies the budgets

hydra:
  callbacks:
    sdlbfgs:
      _target_: hydra_plugins.sdlbfgs_sweeper.AroundKnownSweepers
  job:
    name: sdlbfgs-train
  output_subdir: null  # a run writes its own config.yaml, and only once the config has passed
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
