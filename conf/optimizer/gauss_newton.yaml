defaults:
  - override /schedule@_global_.schedule: constant  # it brings its own decay, over the budget

name: gauss_newton  # for a sum of squares; a batch of about 400 residuals suits it

search: {}  # it has nothing to tune
