"""The paper's SdLBFGS-VR in a Lightning program of your own, under a stock `Trainer`.

The module gives its loss. Its base class takes the snapshots and the steps, and counts the SFO calls.
"""

from functools import partial

import torch
from pytorch_lightning import Trainer
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from sdlbfgs import SdLBFGSVR
from sdlbfgs.lightning import ClosureModule


class Curve(ClosureModule):
    def __init__(self):
        super().__init__(optimizer=partial(SdLBFGSVR, lr=0.2, delta=1.0), l2=1e-6)
        self.layers = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 1))

    def loss(self, batch):
        x, y = batch
        return nn.functional.mse_loss(self.layers(x), y)


torch.manual_seed(0)
x = torch.linspace(-2, 2, 1000).unsqueeze(1)
examples = TensorDataset(x, torch.sin(2 * x))
module = Curve()
trainer = Trainer(max_epochs=20, logger=False, enable_checkpointing=False)
trainer.fit(module, DataLoader(examples, batch_size=100, shuffle=True))
print(f"After {trainer.callback_metrics['sfo']:,.0f} SFO calls, the loss is {module.loss(examples.tensors):.2e}")
