_target_: scipy_peer.SciPy
name: scipy_lbfgsb
method: L-BFGS-B
options: {maxcor: 100, ftol: 0, gtol: 0, maxls: 50}
full_batch: true
