name: power
beta: ${oc.decode:"0.6"}  # the step is lr / k^beta; under the adaptive rules, the default is 0
