name: fig5_8
title: "Figure 5.8: batch size and accuracy"
common: >-
  dataset=rcv1
  schedule=inverse optimizer.delta=0.1 seed=0,1,2 evaluations=25
parts:
  - runs:
      - optimizer=sgd optimizer.lr=20 batch_size=1,50,100 budget.steps=1000
      - optimizer=sdlbfgs optimizer.lr=10 optimizer.history_size=10 batch_size=1,50,75,100 budget.steps=1000
