name: small
title: "AutoSOAP on the small problems that chose its constants"
common: dataset=small seed=0,1,2 tune.metric=val_loss evaluations=4 evaluation_size=2000 wandb.mode=disabled
tune_on_first_seed: true
problems:
  text:
    title: "Small transformer"
    with: dataset.problem=text batch_size=16 budget.steps=400
  fine_tuning:
    title: "Fine-tuning a small transformer"
    with: dataset.problem=fine_tuning batch_size=8 budget.steps=60
  counting:
    title: "A transformer that counts"
    with: dataset.problem=counting batch_size=16 budget.steps=160
  ratings:
    title: "Small embeddings"
    with: dataset.problem=ratings batch_size=256 budget.steps=600
  adapters:
    title: "Low-rank adapters"
    with: dataset.problem=adapters batch_size=1 budget.steps=1000
  prices:
    title: "Unscaled targets"
    with: dataset.problem=prices batch_size=32 budget.steps=500 optimizer.weight_decay=0  # which would cap the weights
  teacher:
    title: "Noisy labels"
    with: dataset.problem=teacher batch_size=128 budget.steps=500
  waves:
    title: "A smooth function"
    with: dataset.problem=waves batch_size=64 budget.steps=1000
  digits:
    title: "Convolutions with BatchNorm"
    with: dataset.problem=digits batch_size=32 budget.steps=300
parts:
  - tune_lr: true  # of those that have one
    runs:
      - optimizer=autosoap,adamw,muon
