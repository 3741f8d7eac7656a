"""AutoSOAP where AdamW would be: no closure, no learning rate and no scheduler."""

import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from sdlbfgs import AutoSOAP

torch.manual_seed(0)
x = torch.rand(5000, 2) * 2 - 1
y = torch.sin(3 * x[:, :1]) * x[:, 1:]
loader = DataLoader(TensorDataset(x[:4000], y[:4000]), batch_size=50, shuffle=True)
model = nn.Sequential(nn.Linear(2, 32), nn.ReLU(), nn.Linear(32, 32), nn.ReLU(), nn.Linear(32, 1))

epochs = 5
optimizer = AutoSOAP(model.parameters(), total_steps=epochs * len(loader))
for _ in range(epochs):
    for inputs, targets in loader:
        optimizer.zero_grad()
        nn.functional.mse_loss(model(inputs), targets).backward()
        optimizer.step()

held_out = nn.functional.mse_loss(model(x[4000:]), y[4000:])
print(f"step size {optimizer.step_size:.2g}, held-out loss {held_out.item():.2e}")
