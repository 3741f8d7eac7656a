name: fig5_1
title: "Figure 5.1: memory size"
common: >-
  dataset=synthetic dataset.stream=true dataset.train_size=5000 dataset.start=paper,zero
  schedule=inverse optimizer.delta=0.1 seed=0,1,2 evaluations=25 batch_size=100 budget.steps=1000
parts:
  - runs:
      - optimizer=sgd optimizer.lr=10,20
      - optimizer=sdlbfgs optimizer.lr=10 optimizer.history_size=0,1,3,5,10,20
