defaults:
  - override /schedule@_global_.schedule: power

name: sdlbfgs
lr: ${oc.select:model.suggested.sdlbfgs.lr,${oc.select:dataset.suggested.sdlbfgs.lr,1.0}}
history_size: 20  # the curvature pairs that are kept
delta: ${oc.select:model.suggested.sdlbfgs.delta,${oc.select:dataset.suggested.sdlbfgs.delta,0.1}}
damping: initial  # initial damps against the initial matrix, as in the paper; powell against the whole matrix
# true finds its own scale and step size, and false is the paper's rule. The default is true, except on the paper's own
# problems, or if you give a delta or change the method's other options.
adaptive: null
initial_matrix: null  # of the adaptive rules: kronecker (the default), diagonal or scalar

search:
  lr: {log: [0.01, 10]}
  delta: {log: [1.0e-3, 30]}
  schedule: {choice: [power, cosine]}
  adaptive: {choice: [false, true]}
