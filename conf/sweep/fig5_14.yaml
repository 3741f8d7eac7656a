name: fig5_14
title: "Figure 5.14: batch size of SdLBFGS-VR"
common: >-
  dataset=mnist model.l2=5e-4 budget.passes=21 evaluations=10
  warm_start.steps=3000 optimizer.delta=0.1 seed=0,1,2
parts:
  - runs:
      - optimizer=sdlbfgs_vr optimizer.lr=0.1 optimizer.history_size=20 batch_size=25,50,100,200
