name: fig5_9
title: "Figure 5.9: memory size of SdLBFGS-VR"
common: >-
  dataset=rcv1 budget.passes=60
  warm_start.steps=T batch_size=50 optimizer.inner_steps=115 optimizer.delta=0.1 seed=0,1,2
parts:
  - runs:
      - optimizer=sdlbfgs_vr optimizer.lr=0.1 optimizer.history_size=0,1,5,10,20
