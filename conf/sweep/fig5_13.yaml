name: fig5_13
title: "Figure 5.13: memory size of SdLBFGS-VR"
common: >-
  dataset=mnist model.l2=5e-4 budget.passes=21 evaluations=10
  warm_start.steps=3000 batch_size=50 optimizer.inner_steps=1200 optimizer.delta=0.1 seed=0,1,2
parts:
  - runs:
      - optimizer=sdlbfgs_vr optimizer.lr=0.1 optimizer.history_size=0,1,5,10,20
