name: auto  # the SVM, with a bias, for two classes; the network for more; a line or the network for a regression
l2: ${oc.decode:'1.0e-4'}  # in a regression it is chosen instead, unless you set any number here
hidden: [100]
activation: sigmoid
