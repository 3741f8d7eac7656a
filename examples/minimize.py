"""Fits a function with nothing to tune."""

import torch

from sdlbfgs import minimize

torch.manual_seed(0)
x = torch.rand(5000, 2) * 2 - 1
y = torch.sin(3 * x[:, :1]) * x[:, 1:]
model = torch.nn.Sequential(torch.nn.Linear(2, 32), torch.nn.Tanh(), torch.nn.Linear(32, 1))

result = minimize(lambda rows: (model(x[rows]) - y[rows]).square().mean(), model.parameters(), len(y), passes=50)
print(result.reason)
print(f"objective {result.objective:.3g}")
