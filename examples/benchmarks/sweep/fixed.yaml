name: fixed
title: "SSBroyden on networks with one fixed loss"
common: seed=0,1,2 budget.passes=3000 trainer.precision=64-true wandb.mode=disabled
tune_on_first_seed: true
problems:
  burgers:
    title: "Burgers"
    with: dataset=burgers
  fit:
    title: "Fit"
    with: dataset=surface
  wide:
    title: "Wide fit"
    with: dataset=surface model.widths=[2,80,80,80,1]
  poisson:
    title: "Poisson"
    with: dataset=poisson
  helmholtz:
    title: "Helmholtz, stiff"
    with: dataset=poisson dataset.solution=waves dataset.wave_number=1 dataset.edge_weight=1000
  fit32:
    title: "Fit, float32"
    with: dataset=surface trainer.precision=32-true
parts:
  - runs:
      - optimizer=ssbroyden,lbfgs optimizer.history_size=100
      - optimizer=scipy_lbfgsb
  - problems: [burgers, fit, poisson, helmholtz]  # each iteration multiplies n x n matrices
    runs:
      - optimizer=scipy_bfgs budget.seconds=60
  - tune_lr: true
    runs:
      - optimizer=soap optimizer.full_batch=true optimizer.weight_decay=0 schedule=cosine
