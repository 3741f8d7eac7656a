# A study of every method that takes any loss, on every built-in problem.
name: suite
title: "Every method on every built-in problem"
study: true
common: evaluations=20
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
    with: dataset=mnist budget.passes=6 evaluation_size=4000 batch_size=100
  cnn:
    title: "MNIST, convolutional network"
    with: dataset=mnist model=cnn budget.passes=3 dataset.val_fraction=0.5 tune.metric=val_loss evaluation_size=1000 evaluations=12
  text:
    title: "Python's help texts, transformer"
    with: dataset=text model.width=32 budget.passes=3 dataset.val_fraction=0.1 tune.metric=val_loss evaluations=12
parts:
  - runs:
      - optimizer=sdlbfgs_auto,autosoap,sgd,adam,adamw,muon,svrg,sdlbfgs,sdlbfgs_vr
  - problems: [synthetic, poisson, burgers]  # its matrix is dense
    runs:
      - optimizer=sdbfgs
  - problems: [synthetic, reuters, poisson, burgers, mlp]  # three passes may not pay for one line search
    runs:
      - optimizer=ssbroyden,lbfgs
