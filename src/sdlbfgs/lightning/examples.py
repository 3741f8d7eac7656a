"""The pieces in which examples reach the objective, and how a snapshot reads them from a `Trainer`'s loader."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any, NamedTuple

from pytorch_lightning import LightningModule
from pytorch_lightning.utilities import CombinedLoader
from pytorch_lightning.utilities.data import extract_batch_size
from torch.utils.data import DataLoader


class Piece(NamedTuple):
    """The examples of one forward pass. A rank whose share of a batch is empty has a piece of size 0."""

    batch: Any
    size: int
    weight: float  # of its mean loss in the objective
    seed: int | None = None  # for what the module draws at random outside torch


Pieces = Callable[[], Iterable[Piece]]  # gives the same examples in each call


def whole_loader(module: LightningModule) -> Iterator[Piece]:
    """Yields all the batches of the trainer's training loader, while Lightning is in the middle of them."""
    trainer = module.trainer
    loaders = CombinedLoader(trainer.train_dataloader, "max_size_cycle")
    loaders.flattened = [_second_reader(loader) for loader in loaders.flattened]
    limit = None if math.isinf(trainer.num_training_batches) else int(trainer.num_training_batches)
    for batch, _, _ in islice(loaders, limit):
        batch = transferred(module, batch)
        size = extract_batch_size(batch)
        yield Piece(batch, size, weight=size)


def transferred(module: LightningModule, batch: Any) -> Any:
    """Takes a batch from the loader to the device as Lightning does, through the user's hooks."""
    trainer = module.trainer
    batch = module._on_before_batch_transfer(trainer.precision_plugin.convert_input(batch))
    return trainer.strategy.batch_to_device(batch)


def _second_reader(loader: Any) -> Any:
    """Returns a loader that can be read while Lightning is reading this one."""
    if isinstance(loader, Iterator):
        raise TypeError("A snapshot reads the training set again, which an iterator cannot do. Give fit a DataLoader.")
    if isinstance(loader, DataLoader) and loader.persistent_workers:  # such a loader has only one iterator
        loader = copy.copy(loader)
        vars(loader).update(persistent_workers=False, _iterator=None)
    return loader
