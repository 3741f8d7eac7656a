name: unseen
title: "AutoSOAP on small problems that had no part in its constants"
common: dataset=small seed=0,1,2 tune.metric=val_loss evaluations=4 evaluation_size=2000 wandb.mode=disabled
tune_on_first_seed: true
problems:
  recurrent:
    title: "Recurrent network"
    with: dataset.problem=recurrent batch_size=32 budget.steps=400
  diabetes:
    title: "Unscaled features and targets"
    with: dataset.problem=diabetes batch_size=16 budget.steps=600
  autoencoder:
    title: "Autoencoder"
    with: dataset.problem=autoencoder batch_size=32 budget.steps=4000
  words:
    title: "Word embeddings with LayerNorm"
    with: dataset.problem=words batch_size=16 budget.steps=300
  transfer:
    title: "Transfer of a convolutional network"
    with: dataset.problem=transfer batch_size=8 budget.steps=100
parts:
  - tune_lr: true  # of those that have one
    runs:
      - optimizer=autosoap,adamw,muon
