"""A physics-informed network for the pendulum u'' + 9 sin(u) = 0, with u(0) = 2 and u'(0) = 0, on 0 <= t <= 2."""

import torch
from torch import nn

from sdlbfgs import SSBroyden

torch.manual_seed(0)
model = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, 1)).double()
times = torch.linspace(0, 2, 100, dtype=torch.float64, requires_grad=True)
optimizer = SSBroyden(model.parameters(), max_iter=200)  # in place of torch.optim.LBFGS


def rate(values):
    return torch.autograd.grad(values.sum(), times, create_graph=True)[0]


def closure():
    optimizer.zero_grad()
    angle = model(times[:, None]).squeeze(1)
    speed = rate(angle)
    loss = (rate(speed) + 9 * angle.sin()).square().mean() + 100 * ((angle[0] - 2) ** 2 + speed[0] ** 2)
    loss.backward()
    return loss


for _ in range(5):
    optimizer.step(closure)
    print(f"loss {closure().item():.2e}")
    if optimizer.reason:
        print(optimizer.reason)
        break
