_target_: scipy_peer.SciPy
name: scipy_bfgs
method: BFGS
options: {gtol: 0}
full_batch: true
