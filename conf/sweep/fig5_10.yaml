name: fig5_10
title: "Figure 5.10: batch size of SdLBFGS-VR"
common: >-
  dataset=rcv1 budget.passes=60
  warm_start.steps=T optimizer.delta=0.1 seed=0,1,2
parts:
  - runs:
      - optimizer=sdlbfgs_vr optimizer.lr=0.1 optimizer.history_size=20 batch_size=25,50,100,200
