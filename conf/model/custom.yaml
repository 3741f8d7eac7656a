_target_: null  # a class or function that gives a torch.nn.Module; add its arguments as +model.key=value
loss: null  # default: cross-entropy for classes, and else the mean squared error
l2: 0.0
