"""Datasets, loaders and Lightning modules as users have them."""

import os
import random
import traceback
from functools import partial
from pathlib import Path

import numpy as np
import pytorch_lightning as pl
import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import (
    DataLoader,
    Dataset,
    IterableDataset,
    Sampler,
    SubsetRandomSampler,
    TensorDataset,
    WeightedRandomSampler,
    get_worker_info,
)

SEEN = []  # the inputs of each training call of `Module`


def is_measuring():
    """Tells whether the run is measuring its columns, which it does in training mode."""
    return any(frame.f_code.co_filename.endswith("evaluator.py") for frame, _ in traceback.walk_stack(None))


class Points(Dataset):
    """Two blobs. The last feature is the example's number, over 1,000."""

    def __init__(self, size, noise=0.0, form="pair", first=0, flip=False):
        self.size = size
        self.noise = noise
        self.form = form
        self.first = first
        self.flip = flip
        self.reads = 0

    def __len__(self):
        return self.size

    def __getitem__(self, index):
        self.reads += 1
        number = index + self.first
        x = np.random.default_rng(number).normal(size=3) + 2 * (number % 2)
        if self.noise:
            x += self.noise * np.array([torch.randn(()).item(), np.random.randn(), random.gauss(0, 1)])
        x = torch.tensor([*x, number % 1000 / 1000])
        y = (number + self.flip) % 2
        return {"pair": (x, y), "words": (x, "ab"[y]), "dict": {"x": x, "y": y}, "alone": x}[self.form]


def loaders(noise=0.1, workers=0, flip=False):
    train = DataLoader(Points(61, noise, "dict"), batch_size=7, shuffle=True, num_workers=workers)
    return train, DataLoader(Points(20, 0, "dict", 100)), DataLoader(Points(30, 0, "dict", 200, flip))


def arrays(form):
    x, y = next(iter(DataLoader(Points(90, form=form), 90)))
    return x, np.array(y)


def split_by_samplers():
    points = Points(50, form="dict")
    return [DataLoader(points, 5, sampler=SubsetRandomSampler(rows)) for rows in (range(10, 50), range(10))]


class Endless(IterableDataset):
    def __iter__(self):
        yield from (Points(10**9, form="dict")[k] for k in range(10**9))


class Counted(Endless):
    def __len__(self):
        return 40


class OwnGenerator(Points):
    def __getitem__(self, index):
        return {"x": torch.tensor(np.random.default_rng().normal(size=4)), "y": index % 2}


class Jittered(Points):
    def __getitem__(self, index):
        x, y = super().__getitem__(index)
        return x + torch.randn(4), y


class Broken(Points):
    def __getitem__(self, index):
        return {} / 0 if index == 33 else super().__getitem__(index)


def broken(workers):
    return DataLoader(Broken(60, form="dict"), num_workers=workers), Points(9, form="dict")


class Data(pl.LightningDataModule):
    def setup(self, stage):
        self.train, self.val, _ = loaders()

    def train_dataloader(self):
        return self.train

    def val_dataloader(self):
        return [self.val]


class Module(pl.LightningModule):
    def __init__(self, returns="loss", mixes=False):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(4, 5), nn.Tanh(), nn.Linear(5, 2))
        self.returns = returns
        self.mixes = mixes

    def forward(self, x):
        return self.layers(x)

    def training_step(self, batch, batch_idx):
        x, y = (batch.pop("x"), batch.pop("y")) if isinstance(batch, dict) else batch
        x *= 1 + self.mixes * np.random.rand()
        if self.training and not is_measuring():
            SEEN.append(x.clone())
        self.log("loss", loss := 3 * cross_entropy(self.layers(x), y))
        return {"loss": loss, "dict": {"loss": loss}, "nothing": None, "float": loss.item()}[self.returns]

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


class Manual(Module):
    automatic_optimization = False


def sentences(ragged):
    """Each symbol is followed by the next, and padding has the label -100."""

    def collate(items):
        inputs, targets = zip(*items, strict=True)
        return pad_sequence(inputs, batch_first=True), pad_sequence(targets, batch_first=True, padding_value=-100)

    words = [torch.arange(k, k + 4 + ragged * (k % 3)) % 7 for k in range(50)]
    items = [(word[:-1], word[1:]) for word in words]
    return DataLoader(items, 8, collate_fn=collate) if ragged else TensorDataset(*collate(items))


def bigram():
    return nn.Embedding(7, 7)


class Centre(nn.Module):
    def __init__(self):
        super().__init__()
        self.centre = nn.Parameter(torch.zeros(4))

    def forward(self, x, y=None):
        return {"loss": (x - self.centre).square().mean()}


class Listed(Sampler):
    def __init__(self, rows):
        self.rows = rows

    def __iter__(self):
        return iter(self.rows)

    def __len__(self):
        return len(self.rows)


def split_by_own_samplers(in_batches):
    points = Points(50, form="dict")
    if in_batches:
        parts = ([[*range(k, k + 5)] for k in starts] for starts in (range(10, 50, 5), (0, 5)))
        return [DataLoader(points, batch_sampler=Listed(batches)) for batches in parts]
    return [DataLoader(points, 5, sampler=Listed(rows)) for rows in (range(49, 9, -1), range(10))]


def weighted():
    """Every tenth example has nine times the weight of the others, and the last ten have none."""
    weights = [0 if k >= 100 else 9 if k % 10 == 0 else 1 for k in range(110)]
    return DataLoader(Points(110, form="dict"), 10, sampler=WeightedRandomSampler(weights, 50)), Points(9, form="dict")


class InWorkers(Points):
    """Refuses to be read in the main process, or one by one, and notes each worker in a folder."""

    def __getitem__(self, index):
        raise AssertionError

    def __getitems__(self, indices):
        (self.folder / str(os.getpid())).touch()  # which only `note_folder` has set
        return [Points.__getitem__(self, index) for index in indices]


def note_folder(folder, number):
    get_worker_info().dataset.folder = Path(folder)


def in_workers(folder, persistent):
    keys = {"num_workers": 1, "worker_init_fn": partial(note_folder, folder), "persistent_workers": persistent}
    return DataLoader(InWorkers(50, form="dict"), 10, **keys)


def with_a_worker():
    return DataLoader(Points(200), 10, num_workers=1, multiprocessing_context="fork")
