# SOAP's step costs far more than a small batch's gradient, so it gets at least the batch that sdlbfgs_auto begins with.
name: quality
title: "The tuning-free method on fixed data sets"
common: seed=0,1,2 budget.passes=30 evaluations=15 wandb.mode=disabled
tune_on_first_seed: true
problems:
  sigmoid:
    title: "MNIST, sigmoid network"
    with: dataset=mnist ++dataset.suggested.soap.batch_size=245
  reuters:
    title: "Reuters, sigmoid SVM"
    with: dataset=reuters trainer.precision=64-true
  regression:
    title: "Regression, tanh network"
    with: dataset=surface dataset.points=50000 budget.passes=100 ++dataset.suggested.soap.batch_size=224
  relu:
    title: "MNIST, ReLU network"
    with: dataset=mnist model.activation=relu ++dataset.suggested.soap.batch_size=245
  newsgroups:
    title: "20 Newsgroups, softmax"
    with: >-
      dataset=file dataset.path=${oc.env:SDLBFGS_DATA,.}/20Newsgroups.mat dataset.weighting=tfidf model=mlp
      model.hidden=[] model.l2=5e-6 ++dataset.suggested.soap.batch_size=107
  convolutions:
    title: "MNIST, convolutional network"
    with: dataset=mnist dataset.val_fraction=0.6667 model=two_convolutions ++dataset.suggested.soap.batch_size=142
  burgers:
    title: "Burgers, physics-informed"
    with: dataset=burgers dataset.points=5000 budget.passes=100
parts:
  - runs:
      - optimizer=sdlbfgs_auto,lbfgs
      - optimizer=adam optimizer.lr=0.001 schedule=constant name=default
  - tune_lr: true
    tune_delta: true
    runs:
      - optimizer=adam
      - optimizer=sdlbfgs_vr optimizer.adaptive=false
      - optimizer=soap optimizer.weight_decay=0 schedule=cosine
