name: pinn  # a tanh network, on the residual of the dataset's equation
l2: 0.0
hidden: ${oc.select:dataset.suggested.pinn.hidden,${oc.create:[20,20]}}
