"""Lightning programs that a seed puts together from the parts that users' programs have."""

import math
import os
import random
import signal
from types import SimpleNamespace

import numpy as np
import pytorch_lightning as pl
import torch
from own_loaders import is_measuring
from torch import nn
from torch.nn.functional import cross_entropy
from torch.optim import lr_scheduler
from torch.utils.data import DataLoader, Dataset, IterableDataset, Sampler, WeightedRandomSampler

SIZE = 44
PARTS = {
    "loader": ["shuffled", "whole batches", "by epoch", "weighted", "own batches", "own generator", "stream", "dict"],
    "augmentation": [None, "torch", "numpy", "python", "on the device"],
    "layer": [None, "dropout", "batch norm"],
    "kept": [None, "queue", "attribute", "average"],
    "groups": ["all", "no backbone", "two rates"],
    "scheduler": [None, "one cycle", "by epoch", "plateau", "two optimizers"],
    "accumulation": [1, 1, 2, 3],
    "clipping": [None, 0.2],
    "callback": [None, "early stopping", "averaging", "thawing"],
}


def parts_of(seed, plain=False):
    """Draws the parts. Consecutive seeds go through all the choices of each. A `plain` program has no scheduler."""
    parts = {}
    for name, choices in PARTS.items():
        turn, place = divmod(seed, len(choices))
        parts[name] = random.Random(f"{name}{turn}").sample(choices, len(choices))[place]
    if plain:
        parts["scheduler"] = None
    if parts["scheduler"] == "two optimizers":  # Lightning does neither under manual optimization
        parts |= {"accumulation": 1, "clipping": None}
    return SimpleNamespace(**parts)


class Rows(Dataset):
    def __init__(self, size, seed, augmentation=None):
        self.inputs = torch.randn(size, 4, generator=torch.Generator().manual_seed(seed))
        self.labels = (self.inputs[:, 0] * self.inputs[:, 1] > 0).long()
        self.augmentation = augmentation

    def __len__(self):
        return len(self.labels)

    def __getitem__(self, index):
        draw = {"torch": lambda: torch.rand(()).item(), "numpy": np.random.rand, "python": random.random}
        return self.inputs[index] + 0.1 * draw.get(self.augmentation, float)(), self.labels[index]


class Stream(IterableDataset):
    def __init__(self, rows):
        self.rows = rows

    def __len__(self):
        return len(self.rows)

    def __iter__(self):
        return (self.rows[index] for index in range(len(self.rows)))


class ByEpoch(Sampler):
    """Gives another half of the rows in each epoch."""

    epoch = 0

    def set_epoch(self, epoch):
        self.epoch = epoch

    def __len__(self):
        return SIZE // 2

    def __iter__(self):
        return iter(random.Random(self.epoch).sample(range(SIZE), len(self)))


class Data(pl.LightningDataModule):
    def __init__(self, seed, held_out=1):
        super().__init__()
        self.parts = parts_of(seed)
        self.held_out = held_out

    def train_dataloader(self):
        rows = Rows(SIZE, 0, self.parts.augmentation)
        return {
            "shuffled": lambda: DataLoader(rows, 8, shuffle=True),
            "whole batches": lambda: DataLoader(rows, 8, shuffle=True, drop_last=True),
            "by epoch": lambda: DataLoader(rows, 5, sampler=ByEpoch()),
            "weighted": lambda: DataLoader(rows, 8, sampler=WeightedRandomSampler(1.0 + rows.labels, 30)),
            "own batches": lambda: DataLoader(rows, batch_sampler=[range(k, 2 * k + 3) for k in (0, 3, 9, 20)]),
            "own generator": lambda: DataLoader(rows, 8, shuffle=True, generator=torch.Generator().manual_seed(3)),
            "stream": lambda: DataLoader(Stream(rows), 8),
            "dict": lambda: {"main": DataLoader(rows, 8, shuffle=True), "extra": DataLoader(Rows(9, 9), 3, True)},
        }[self.parts.loader]()

    def val_dataloader(self):
        return DataLoader(Rows(20, self.held_out), 8)

    def test_dataloader(self):
        return DataLoader(Rows(20, self.held_out + 100), 8)

    def on_after_batch_transfer(self, batch, dataloader_idx):
        if isinstance(batch, dict):
            batch = [torch.cat(columns) for columns in zip(*batch.values(), strict=True)]
        if self.parts.augmentation == "on the device" and self.trainer.training:
            return batch[0] + 0.1 * torch.randn_like(batch[0]), batch[1]
        return batch


class Model(pl.LightningModule):
    def __init__(self, seed, plain=False):
        super().__init__()
        self.parts = parts = parts_of(seed, plain)
        self.automatic_optimization = parts.scheduler != "two optimizers"
        layer = {None: nn.Identity(), "dropout": nn.Dropout(0.3), "batch norm": nn.BatchNorm1d(6)}[parts.layer]
        self.backbone = nn.Sequential(nn.Linear(4, 6, bias=False), layer, nn.Tanh())
        self.head = nn.Linear(6, 2)
        self.register_buffer("queue", torch.zeros(3, 6))
        self.register_buffer("average", torch.zeros(6))
        self.carried = torch.zeros(6)
        self.batches = 0

    def forward(self, inputs):
        features = self.backbone(inputs)
        return self.head(features + 0.1 * (self.queue.mean(0) + self.average + self.carried)), features.detach()

    def training_step(self, batch, batch_idx):
        logits, features = self(batch[0])
        loss = cross_entropy(logits, batch[1]) * (1 + 0.01 * self.batches)
        self.log("train/loss", loss, on_epoch=True)
        if self.parts.kept == "queue":
            self.queue = torch.cat([self.queue[1:], features[:1]])
        elif self.parts.kept == "average":
            self.average.lerp_(features.mean(0), 0.3)
        elif self.parts.kept == "attribute":
            self.carried = features[-1]
            self.batches += 1
        if not self.automatic_optimization:
            optimizer = self.optimizers()[batch_idx % 2]
            optimizer.zero_grad()
            self.manual_backward(loss)
            optimizer.step()
        return loss

    def validation_step(self, batch, batch_idx):
        self.log("val_loss", cross_entropy(self(batch[0])[0], batch[1], label_smoothing=0.1))

    def test_step(self, batch, batch_idx):
        self.log("test_loss", cross_entropy(self(batch[0])[0], batch[1]) + 1)

    def configure_optimizers(self):
        if not self.automatic_optimization:
            return torch.optim.Adam(self.head.parameters(), 0.05), torch.optim.SGD(self.parameters(), 0.1, 0.9)
        groups = {
            "all": self.parameters(),
            "no backbone": self.head.parameters(),
            "two rates": [
                {"params": self.backbone.parameters(), "lr": 0.01, "weight_decay": 0},
                {"params": self.head.parameters()},
            ],
        }[self.parts.groups]
        optimizer = torch.optim.AdamW(groups, lr=0.05)
        if self.parts.scheduler == "one cycle":
            scheduler = lr_scheduler.OneCycleLR(optimizer, 0.1, total_steps=self.trainer.estimated_stepping_batches)
            return [optimizer], [{"scheduler": scheduler, "interval": "step"}]
        if self.parts.scheduler == "plateau":
            scheduler = lr_scheduler.ReduceLROnPlateau(optimizer, patience=0, threshold=0.05, factor=0.5)
            return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "monitor": "val_loss"}}
        return ([optimizer], [lr_scheduler.StepLR(optimizer, 1, 0.5)]) if self.parts.scheduler else optimizer


class Averaging(pl.Callback):
    """Keeps an average of the head's weights, and pulls them towards it after each epoch."""

    average = 0.0

    def on_train_batch_end(self, trainer, module, *_):
        self.average = 0.7 * self.average + 0.3 * module.head.weight.detach()

    def on_train_epoch_end(self, trainer, module):
        module.head.weight.data.lerp_(self.average, 0.5)

    def state_dict(self):
        return {"average": self.average}

    def load_state_dict(self, state):
        self.average = state["average"]


class Thawing(pl.Callback):
    def on_train_epoch_start(self, trainer, module):
        module.backbone.requires_grad_(trainer.current_epoch >= 2)


def callback(seed):
    return {
        None: pl.Callback,
        "early stopping": lambda: pl.callbacks.EarlyStopping("train/loss", min_delta=0.1, patience=2),
        "averaging": Averaging,
        "thawing": Thawing,
    }[parts_of(seed).callback]()


def plain_loaders():
    return DataLoader(Rows(40, 0), 8), DataLoader(Rows(20, 1), 8), DataLoader(Rows(20, 2), 8)


class Plain(pl.LightningModule):
    """A module with none of the parts. Its loss is 7 above the cross-entropy, and NaN in the `bad_step`."""

    def __init__(self, bad_step=None, batch_norm=False):
        super().__init__()
        torch.manual_seed(0)
        self.backbone = nn.Linear(4, 6)
        self.norm = nn.BatchNorm1d(6) if batch_norm else nn.Identity()
        self.head = nn.Linear(6, 2)
        self.bad_step = bad_step

    def forward(self, inputs):
        return self.head(self.norm(self.backbone(inputs)).tanh())

    def loss_of(self, batch):
        return 7 + cross_entropy(self(batch[0]), batch[1])

    def training_step(self, batch, batch_idx):
        return self.loss_of(batch) * (math.nan if self.global_step == self.bad_step and not is_measuring() else 1)

    def validation_step(self, batch, batch_idx):
        self.log_dict({"val_loss": self.loss_of(batch), "epoch_number": float(self.current_epoch)})

    def test_step(self, batch, batch_idx):
        if "DIE_IN_TEST" in os.environ:
            os.kill(os.getpid(), signal.SIGKILL)
        self.log("test_loss", self.loss_of(batch))

    def configure_optimizers(self):
        return torch.optim.SGD([each for each in self.parameters() if each.requires_grad], 0.1)
