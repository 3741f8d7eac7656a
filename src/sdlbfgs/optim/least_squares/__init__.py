"""Levenberg-Marquardt on the closure of `torch.optim.LBFGS`."""
