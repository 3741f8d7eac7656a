name: distilgpt2
title: "Fine-tuning all of DistilGPT-2"
common: >-
  dataset=gpt2_windows batch_size=2 budget.steps=60 seed=0,1,2 tune.metric=val_loss evaluations=1 evaluation_size=32
  wandb.mode=disabled
tune_on_first_seed: true
parts:
  - tune_lr: true  # of those that have one
    runs:
      - optimizer=autosoap,adamw
