name: power
beta: ${oc.decode:"0.6"}  # the step is lr / k^beta; with optimizer.adaptive=true, the default is 0
