name: power
beta: 0.6  # the step is lr / k^beta
