name: fig5_5
title: "Figure 5.5: memory size"
common: >-
  dataset=rcv1
  schedule=inverse optimizer.delta=0.1 seed=0,1,2 evaluations=25 batch_size=100 budget.steps=1000
parts:
  - runs:
      - optimizer=sgd optimizer.lr=10,20
      - optimizer=sdlbfgs optimizer.lr=10 optimizer.history_size=0,1,3,5,10,20
