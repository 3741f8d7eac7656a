name: fig5_3
title: "Figure 5.3: batch size"
common: >-
  dataset=synthetic dataset.stream=true dataset.train_size=5000 dataset.start=paper,zero
  schedule=inverse optimizer.delta=0.1 seed=0,1,2 evaluations=25
parts:
  - title: "1,000 steps"
    runs:
      - optimizer=sgd optimizer.lr=20 batch_size=50,100,500 budget.steps=1000
      - optimizer=sdlbfgs optimizer.lr=10 optimizer.history_size=20 batch_size=50,100,500 budget.steps=1000
  - title: "100,000 SFO calls"
    runs:
      - optimizer=sgd optimizer.lr=20 batch_size=50,100,500 budget.sfo=100000
      - optimizer=sdlbfgs optimizer.lr=10 optimizer.history_size=20 batch_size=50,100,500 budget.sfo=100000
