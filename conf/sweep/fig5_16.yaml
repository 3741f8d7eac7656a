name: fig5_16
title: "Figure 5.16: SdLBFGS-VR and SdLBFGS"
common: >-
  dataset=mnist model.l2=5e-4 budget.passes=21 evaluations=10
  batch_size=50 optimizer.inner_steps=1200 optimizer.history_size=20 optimizer.delta=0.1 seed=0,1,2
parts:
  - runs:
      - optimizer=sdlbfgs_vr optimizer.lr=0.001,0.01,0.1 warm_start.steps=3000
      - optimizer=sdlbfgs optimizer.lr=0.1,1,10 schedule=inverse
