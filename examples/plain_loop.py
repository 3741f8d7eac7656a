"""SdLBFGSVR in an ordinary torch loop."""

import torch

from sdlbfgs import SdLBFGSVR

torch.manual_seed(0)
x = torch.randn(2000, 20)
y = (x[:, 0] * x[:, 1] > 0).long()
model = torch.nn.Sequential(torch.nn.Linear(20, 16), torch.nn.Tanh(), torch.nn.Linear(16, 2))
optimizer = SdLBFGSVR(model.parameters())


def closure_on(rows):
    def closure():
        optimizer.zero_grad()
        loss = torch.nn.functional.cross_entropy(model(x[rows]), y[rows])
        loss.backward()
        return loss

    return closure


for _ in range(30):
    objective = optimizer.snapshot(closure_on(slice(None)))
    for batch in torch.randperm(len(y)).split(100):
        optimizer.step(closure_on(batch))
print(f"objective {objective.item():.3g}")
