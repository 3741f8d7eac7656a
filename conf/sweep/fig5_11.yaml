name: fig5_11
title: "Figure 5.11: SdLBFGS-VR and SVRG"
common: >-
  dataset=rcv1 budget.passes=60
  warm_start.steps=T batch_size=50 optimizer.inner_steps=115 optimizer.history_size=20 optimizer.delta=0.1 seed=0,1,2
parts:
  - runs:
      - optimizer=sdlbfgs_vr,svrg optimizer.lr=0.001,0.01,0.1
  - title: "steps of 1 and more"
    runs:
      - optimizer=sdlbfgs_vr,svrg optimizer.lr=1,10
