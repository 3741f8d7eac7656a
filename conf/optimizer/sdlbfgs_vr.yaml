defaults:
  - override /schedule@_global_.schedule: constant

name: sdlbfgs_vr
lr: ${oc.select:model.suggested.sdlbfgs_vr.lr,${oc.select:dataset.suggested.sdlbfgs_vr.lr,0.1}}
history_size: 20  # the curvature pairs that are kept
delta: ${oc.select:model.suggested.sdlbfgs_vr.delta,${oc.select:dataset.suggested.sdlbfgs_vr.delta,0.1}}
damping: initial  # initial damps against the initial matrix, as in the paper; powell against the whole matrix
# true finds its own scale and step size, and false is the paper's rule. The default is true, except on the paper's own
# problems, or if you give a delta or change the method's other options.
adaptive: null
initial_matrix: null  # of the adaptive rules: kronecker (the default), diagonal or scalar
estimator: svrg  # svrg, as in the paper, or sarah
inner_steps: null  # the steps between two snapshots; default: one pass

search:
  lr: {log: [0.01, 3]}
  delta: {log: [1.0e-3, 30]}
  schedule: {choice: [constant, cosine]}
  adaptive: {choice: [false, true]}
