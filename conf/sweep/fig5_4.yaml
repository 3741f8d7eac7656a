name: fig5_4
title: "Figure 5.4: batch size and accuracy"
common: >-
  dataset=synthetic dataset.stream=true dataset.train_size=5000 dataset.start=paper,zero
  schedule=inverse optimizer.delta=0.1 seed=0,1,2 evaluations=25
parts:
  - runs:
      - optimizer=sgd optimizer.lr=20 batch_size=50,100,500 budget.steps=1000
      - optimizer=sdlbfgs optimizer.lr=10 optimizer.history_size=20 batch_size=50,100,500 budget.steps=1000
