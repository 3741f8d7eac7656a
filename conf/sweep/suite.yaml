# A study of every method that takes any loss. With optimizer=NAME it runs that alone, beside suite.jsonl's results.
name: suite
title: "The suite"
study: true
stored: true
common: evaluations=20 tune.trials=12
problems:
  synthetic:
    title: "Synthetic, SVM"
    with: dataset=synthetic budget.passes=10
  reuters:
    title: "Reuters-21578, SVM"
    with: dataset=reuters budget.passes=20
  poisson:
    title: "Poisson's equation"
    with: dataset=poisson budget.passes=100
  burgers:
    title: "Burgers' equation"
    with: dataset=burgers budget.passes=60
  mlp:
    title: "MNIST, sigmoid network"
    with: >-
      dataset=mnist dataset.val_fraction=0.8 batch_size=100 budget.passes=6
      tune.metric=val_loss evaluation_size=1000 evaluations=12
  cnn:
    title: "MNIST, convolutional network"
    with: >-
      dataset=mnist dataset.val_fraction=0.9 model=cnn budget.passes=5
      tune.metric=val_loss evaluation_size=1000 evaluations=12
  resnet:
    title: "MNIST, residual network"
    with: >-
      dataset=mnist dataset.val_fraction=0.9 model=resnet model.channels=[8,16,32] budget.passes=4
      tune.metric=val_loss evaluation_size=1000 evaluations=12
  vit:
    title: "MNIST, vision transformer"
    with: >-
      dataset=mnist dataset.val_fraction=0.9 model=vit model.width=32 budget.passes=4
      tune.metric=val_loss evaluation_size=1000 evaluations=12
  text:
    title: "Python's standard library, transformer"
    with: >-
      dataset=source dataset.val_fraction=0.01 model.width=32 budget.sfo=12000
      tune.metric=val_loss evaluation_size=256 evaluations=12
parts:
  - runs:
      - optimizer=sdlbfgs_auto,autosoap,sgd,adam,adamw,muon,soap,schedule_free,prodigy,lion
      - optimizer=sdlbfgs name=paper optimizer.adaptive=false
  - untuned: true
    runs:
      - optimizer=sdlbfgs name=default
  - problems: &finite [synthetic, reuters, poisson, burgers, mlp, cnn, resnet, vit]  # text cannot pay for a snapshot
    runs:
      - optimizer=svrg
      - optimizer=sdlbfgs_vr name=paper optimizer.adaptive=false
  - problems: *finite
    untuned: true
    runs:
      - optimizer=sdlbfgs_vr name=default
  - problems: [synthetic, poisson, burgers]  # its matrix is dense
    runs:
      - optimizer=sdbfgs
  - problems: [synthetic, reuters, poisson, burgers]  # a few passes may not pay for one line search
    runs:
      - optimizer=ssbroyden,lbfgs
