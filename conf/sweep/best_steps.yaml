# The comparison that the paper omits: a grid of steps for each method, with cosine decay where a step must decay.
name: best_steps
title: "Each method over a grid of steps"
common: budget.passes=30 evaluations=15
parts:
  - runs:
      - dataset=rcv1 trainer.precision=64-true optimizer=sgd optimizer.lr=10,30,100,300
      - dataset=rcv1 trainer.precision=64-true optimizer=adam optimizer.lr=0.02,0.05,0.1,0.2
      - dataset=rcv1 trainer.precision=64-true optimizer=svrg optimizer.lr=30,100,200,400
      - dataset=rcv1 trainer.precision=64-true optimizer=sdlbfgs schedule=cosine optimizer.lr=0.3,1,3,10
      - dataset=rcv1 trainer.precision=64-true optimizer=sdlbfgs_vr optimizer.lr=0.05,0.1,0.2,0.4,0.8
      - dataset=mnist batch_size=125 optimizer=sgd optimizer.lr=0.5,1,2,4,8
      - dataset=mnist batch_size=125 optimizer=adam optimizer.lr=0.005,0.01,0.02
      - dataset=mnist batch_size=125 optimizer=svrg optimizer.lr=1,2,4,8
      - dataset=mnist batch_size=125 optimizer=sdlbfgs schedule=cosine optimizer.lr=0.5,1,2,4
      - dataset=mnist batch_size=125 optimizer=sdlbfgs_vr optimizer.lr=0.25,0.5,1
