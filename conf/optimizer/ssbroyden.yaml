defaults:
  - override /schedule@_global_.schedule: constant

name: ssbroyden  # on the full batch, so batch_size and schedule play no part
lr: 1.0  # scales the very first trial
history_size: 100

search: {}  # it has nothing to tune
