# Our methods and the baselines, on the dataset and the model of the command line.
name: compare
title: "Each method, with its step size tuned"
common: seed=0,1,2
parts:
  - runs:
      - optimizer=sdlbfgs_auto,autosoap,ssbroyden,lbfgs optimizer.history_size=100
  - tune_lr: true  # along the ladder 0.1, 0.3, 1 and so on, until both neighbours of the best are no better
    runs:
      - optimizer=sgd optimizer.momentum=0,0.9
      - optimizer=adam,adamw,muon,svrg,sdlbfgs,sdlbfgs_vr
