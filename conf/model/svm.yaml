name: svm
l2: 1.0e-4
bias: false
