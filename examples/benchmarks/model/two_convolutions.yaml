_target_: benchmark_problems.two_convolutions
l2: 5.0e-5
