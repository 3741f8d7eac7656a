"""A small linear regression, whose Hessian is known."""

import pytorch_lightning as pl
import torch

START = torch.tensor([1.0, -1.0, 0.5])


def points():
    generator = torch.Generator().manual_seed(0)
    parts = [(torch.randn(60, 3, generator=generator), torch.randn(60, 1, generator=generator)) for _ in range(2)]
    return dict(zip(("train", "test"), parts, strict=True))


def plain():
    layer = torch.nn.Linear(3, 1, bias=False)
    layer.weight.data.copy_(START)
    return layer


def two_layers():
    return torch.nn.Sequential(torch.nn.Linear(3, 2), torch.nn.Linear(2, 1))


class Trained(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.layer = plain()

    def training_step(self, batch):
        return torch.nn.functional.mse_loss(self.layer(batch[0]), batch[1])
