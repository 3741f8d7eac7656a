name: fig5_7
title: "Figure 5.7: batch size"
common: >-
  dataset=rcv1
  schedule=inverse optimizer.delta=0.1 seed=0,1,2 evaluations=25
parts:
  - title: "1,000 steps"
    runs:
      - optimizer=sgd optimizer.lr=20 batch_size=1,50,100 budget.steps=1000
      - optimizer=sdlbfgs optimizer.lr=10 optimizer.history_size=10 batch_size=1,50,75,100 budget.steps=1000
  - title: "20,000 SFO calls"
    runs:
      - optimizer=sgd optimizer.lr=20 batch_size=1,50,100 budget.sfo=20000
      - optimizer=sdlbfgs optimizer.lr=10 optimizer.history_size=10 batch_size=1,50,75,100 budget.sfo=20000
