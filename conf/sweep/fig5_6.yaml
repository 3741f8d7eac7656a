name: fig5_6
title: "Figure 5.6: delta"
common: >-
  dataset=rcv1
  schedule=inverse seed=0,1,2 evaluations=25 batch_size=100 budget.steps=1000
parts:
  - runs:
      - optimizer=sdlbfgs optimizer.lr=10 optimizer.history_size=10 optimizer.delta=0.001,0.01,0.1,1,10,100
