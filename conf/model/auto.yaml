name: auto  # the SVM, with a bias, for two classes; the network for more
l2: 1.0e-4
hidden: [100]
activation: sigmoid
