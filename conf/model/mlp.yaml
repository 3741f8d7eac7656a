name: mlp
l2: 5.0e-5
hidden: [100]
activation: sigmoid
