_target_: null  # a class or function that gives a torch.nn.Module; add its arguments as +model.key=value
loss: null  # default: the module's training_step; without one, cross-entropy for classes or the mean squared error
l2: 0.0
