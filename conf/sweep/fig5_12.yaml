name: fig5_12
title: "Figure 5.12: SdLBFGS-VR and SdLBFGS"
common: >-
  dataset=rcv1 budget.passes=60
  batch_size=50 optimizer.inner_steps=115 optimizer.history_size=20 optimizer.delta=0.1 seed=0,1,2
parts:
  - runs:
      - optimizer=sdlbfgs_vr optimizer.lr=0.001,0.01,0.1 warm_start.steps=T
      - optimizer=sdlbfgs optimizer.lr=0.1,1,10 schedule=inverse
