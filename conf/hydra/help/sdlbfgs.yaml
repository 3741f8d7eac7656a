app_name: sdlbfgs-train
header: ""
footer: ""
template: |
  Trains a model with a stochastic quasi-Newton method, or with a baseline.

    sdlbfgs-train optimizer=sdlbfgs_vr
    sdlbfgs-train optimizer=sdlbfgs_vr dataset=mnist optimizer.history_size=10 budget.passes=10
    sdlbfgs-train optimizer=sdlbfgs_auto dataset=file dataset.path=my.csv
    sdlbfgs-train optimizer=autosoap dataset=mnist         no step size to tune
    sdlbfgs-train optimizer=autosoap dataset=text dataset.path=my.txt
    sdlbfgs-train optimizer=muon dataset=mnist model=cnn
    sdlbfgs-train resume=DIR                               go on with a run
    sdlbfgs-train -m optimizer=sgd,sdlbfgs seed=0,1,2      a sweep, with a report
    sdlbfgs-train -m sweep=study optimizer=adamw,sdlbfgs_vr
                                                           tune each method alike, and rank them on new seeds
    sdlbfgs-train -m sweep=suite optimizer=lion            rank one method among stored results of the others
    sdlbfgs-train -m sweep=compare                         a quick look at most methods, with only lr tuned
    sdlbfgs-train optimizer=custom optimizer._target_=torch.optim.AdamW +optimizer.weight_decay=0.1
    sdlbfgs-train -m hydra/sweeper=optuna 'optimizer.lr=tag(log,interval(0.01,1))'
    sdlbfgs-train -m sweep=fig5_1                          a figure of the paper

  In a checkout, the command is `python train.py` or `scripts/train`.

  Choices, as group=name:

  $APP_CONFIG_GROUPS
  Main keys:

    optimizer.lr              the step size, which the schedule multiplies
    optimizer.history_size    curvature pairs kept (p)
    optimizer.delta           least curvature that the paper's rule assumes; raise it if a run is unstable
    optimizer.adaptive        true finds the scale and the step size, and false is the paper's rule;
                              default: true, except with a delta or on the paper's problems
    optimizer.inner_steps     steps between snapshots (q); default: one pass of batches
    batch_size, seed
    budget.sfo, .passes, .epochs, .steps, .seconds
                              the first one reached ends the run; default: 30 passes, or the problem's own.
                              An SFO call is one example's gradient, and a pass is one for each example.
    model.l2                  the weight of the parameters' squared norm in the objective
    dataset.path, .test_path, .label, .positive, .task
                              for dataset=file: CSV, TSV, JSON Lines, xlsx, xls, Parquet, ARFF, LIBSVM,
                              MATLAB, .npz or IDX
    dataset.val_fraction      the share of the training examples that becomes the validation set
    tune.metric               what sweeps tune and rank by, such as val_loss; a logged metric needs tune.mode
    tune.trials, .seeds       in a study: the settings that each method tries, and the seeds that rank its best
    tune.search               in a study: keys that all methods search, as in tune.search.model.dropout.uniform=[0,0.5]
    trainer.devices           processes that share each batch
    trainer.precision         32-true, 64-true, bf16-mixed or 16-mixed
    trainer.gradient_clip_val, .accumulate_grad_batches
                              as in Lightning; add any other argument of its Trainer as +trainer.KEY
    +callbacks.NAME._target_  any Lightning callback; +loggers.NAME._target_ is the same for a logger
    data_dir                  default: the variable SDLBFGS_DATA, else your cache folder
    wandb.mode                offline, online or disabled
    hydra.run.dir             the run folder; default: a new one under outputs/

  Add `--cfg job --resolve` to any command to see all its keys and their values.
