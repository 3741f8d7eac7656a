name: auto  # the SVM, with a bias, for two classes; the network for more; a line or the network for a regression
l2: 1.0e-4  # in a regression, this default gives way to one that is chosen
hidden: [100]
activation: sigmoid
