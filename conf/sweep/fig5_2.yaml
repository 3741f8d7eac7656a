name: fig5_2
title: "Figure 5.2: delta"
common: >-
  dataset=synthetic dataset.stream=true dataset.train_size=5000 dataset.start=paper,zero
  schedule=inverse seed=0,1,2 evaluations=25 batch_size=100 budget.steps=1000
parts:
  - runs:
      - optimizer=sdlbfgs optimizer.lr=10 optimizer.history_size=20 optimizer.delta=0.001,0.01,0.1,1,10,100
