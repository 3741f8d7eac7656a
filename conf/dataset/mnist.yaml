defaults:
  - override /model@_global_.model: mlp

name: mnist
url: https://ossci-datasets.s3.amazonaws.com/mnist/

# Defaults for each optimizer, from a coarse grid.
suggested:
  sgd: {lr: 2.0}
  adam: {lr: 0.01}
  svrg: {lr: 2.0}
  sdlbfgs: {lr: 3.0, delta: 1.0, batch_size: 125}
  sdlbfgs_vr:
    lr: 0.5
    delta: 0.3
    batch_size: ${oc.select:'dataset.suggested.adaptive.${oc.select:optimizer.adaptive,False}.batch_size',125}
  adaptive:
    "True": {batch_size: 1000}
