name: loops
title: "AutoSOAP in ordinary training loops"
common: seed=0,1,2 dataset.val_fraction=0.1 tune.metric=val_loss evaluations=10 wandb.mode=disabled
tune_on_first_seed: true
problems:
  transformer:
    title: "Character transformer"
    with: dataset=text budget.steps=600 ++dataset.suggested.soap.lr=0.03
  poisson:
    title: "Poisson, new points in each step"
    with: >-
      dataset=poisson dataset.stream=true dataset.points=20000 model.hidden=[32,32,32] batch_size=128
      budget.steps=1500 evaluation_size=2000
  tuning:
    title: "Fine-tuning MiniLM"
    with: dataset=passages dataset.val_fraction=0.25 batch_size=16 budget.steps=80 evaluations=2 evaluation_size=400
  convolutions:
    title: "Convolutions with BatchNorm"
    with: dataset=mnist model=cnn budget.steps=800 ++dataset.suggested.soap.lr=0.03
  wide:
    title: "Transformer, four times as wide"
    with: >-
      dataset=text model.width=256 budget.steps=300 evaluations=5 dataset.suggested.adam.lr=0.003
      dataset.suggested.muon.lr=0.01
parts:
  - tune_lr: true  # of those that have one
    runs:
      - optimizer=autosoap,adamw,muon,soap,prodigy
