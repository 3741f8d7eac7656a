_target_: small_problems.Network
problem: ${dataset.problem}
