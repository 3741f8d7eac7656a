# A study at the size of one GPU.
name: large
title: "Two networks at the size of one GPU"
study: true
common: trainer.accelerator=gpu evaluations=20 tune.metric=val_loss tune.trials=8 tune.seeds=3
problems:
  text:
    title: "Python's standard library, transformer of 11 million weights"
    with: >-
      dataset=source dataset.window=256 dataset.val_fraction=0.02 model.width=384 model.layers=6 model.heads=6
      batch_size=64 evaluation_size=512 budget.passes=4
  resnet:
    title: "MNIST, residual network of 11 million weights"
    with: >-
      dataset=mnist dataset.val_fraction=0.1 model=resnet model.channels=[64,128,256,512] model.blocks=2
      batch_size=256 evaluation_size=6000 budget.passes=12
parts:
  - runs:
      - optimizer=autosoap,adamw,muon,soap,schedule_free,prodigy,lion
  - untuned: true
    runs:
      - optimizer=sdlbfgs_vr name=default
