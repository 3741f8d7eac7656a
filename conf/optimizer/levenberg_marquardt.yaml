defaults:
  - override /schedule@_global_.schedule: constant

name: levenberg_marquardt  # for a sum of squares, on the full batch, so batch_size and schedule play no part

search: {}  # it has nothing to tune
