name: linear  # up from zero, and then down to zero at the end of the budget
warm_up: 0.05  # the share of the budget over which the step size rises
