name: negative_curvature
title: "Pairs with s'y < 0"
common: >-
  optimizer=sdlbfgs optimizer.lr=10 optimizer.delta=0.1 schedule=inverse budget.steps=1000 evaluations=5 seed=range(10)
  dataset.stream=true dataset.train_size=5000 dataset.start=paper,zero
parts:
  - runs:
      - dataset=synthetic batch_size=50 optimizer.history_size=1,3,5,10,20
      - dataset=synthetic batch_size=100,500 optimizer.history_size=20
      - dataset=rcv1 batch_size=50 optimizer.history_size=1,3,5,10,20
      - dataset=rcv1 batch_size=1,75 optimizer.history_size=10
