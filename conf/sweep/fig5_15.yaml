name: fig5_15
title: "Figure 5.15: SdLBFGS-VR and SVRG"
common: >-
  dataset=mnist model.l2=5e-4 budget.passes=21 evaluations=10
  warm_start.steps=3000 batch_size=50 optimizer.inner_steps=1200 optimizer.history_size=20 optimizer.delta=0.1 seed=0,1,2
parts:
  - runs:
      - optimizer=sdlbfgs_vr,svrg optimizer.lr=0.001,0.01,0.1
  - title: "steps of 1 and more"
    runs:
      - optimizer=sdlbfgs_vr,svrg optimizer.lr=1,10
