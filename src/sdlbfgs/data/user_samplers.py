"""Learns from the sampler of the user's `DataLoader` which rows are the examples, and how often each is drawn.

A step takes its batch from the loader itself. This serves what needs the examples by their numbers: a split, and the
methods that choose their own batches.
"""

from collections.abc import Sequence, Sized
from itertools import chain, islice
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import torch
from pytorch_lightning.utilities.seed import isolate_rng
from torch import Tensor
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    RandomSampler,
    SequentialSampler,
    SubsetRandomSampler,
    WeightedRandomSampler,
)

from sdlbfgs.data.passes import twin
from sdlbfgs.data.workers import seed_numpy_and_python

# A sampler that draws other rows each time is watched until its rows have been drawn this often on average.
DRAWS_OF_A_ROW = 20
MOST_DRAWS = 2_000_000
CHANCE_SPREAD = 1.3  # counts whose variance is within this multiple of their mean differ by chance alone


class Selection(NamedTuple):
    """The rows that a loader gives. Each stands once."""

    rows: np.ndarray
    weights: np.ndarray | None = None  # if it does not draw them equally often


class _NotRows(Exception):
    """A sampler gives something other than the numbers of rows."""


def selection_of(loader: DataLoader, size: int) -> Selection | None:
    """Reads torch's own samplers by their settings, and any other by watching it. Returns None if it gives no rows."""
    batch_sampler: Any = twin(loader).batch_sampler
    has_own_batches = type(batch_sampler) is not BatchSampler
    sampler = batch_sampler if has_own_batches else batch_sampler.sampler
    if type(sampler) in (SequentialSampler, RandomSampler):
        return Selection(np.arange(len(sampler.data_source)))
    if type(sampler) is DistributedSampler:  # the run divides the examples among its ranks by itself
        return Selection(np.arange(len(sampler.dataset)))  # type: ignore[arg-type]
    if type(sampler) is WeightedRandomSampler and sampler.replacement:
        return _weighted(sampler.weights.numpy(force=True))
    listed = sampler.indices if isinstance(sampler, SubsetRandomSampler) else sampler
    try:
        if isinstance(listed, Sequence | np.ndarray | Tensor) and not has_own_batches:
            counts = _counts(list(listed), size)
            return _weighted(counts) if counts.max() > 1 else Selection(np.array(listed, dtype=np.int64))
        return _observed(sampler, size, has_own_batches)
    except _NotRows:
        return None


def _weighted(weights: np.ndarray) -> Selection:
    rows = np.flatnonzero(weights)
    is_uniform = len(np.unique(weights[rows])) <= 1
    return Selection(rows, None if is_uniform else weights[rows].astype(np.float64))


def _observed(sampler: Any, size: int, in_batches: bool) -> Selection:
    """Returns the rows that a sampler draws in some epochs, weighted by their counts if those differ."""

    def one_pass(epoch: int) -> np.ndarray:
        for each in (sampler, getattr(sampler, "sampler", sampler)):
            if hasattr(each, "set_epoch"):
                each.set_epoch(epoch)
        indices = chain.from_iterable(sampler) if in_batches else iter(sampler)
        return _counts(list(indices if isinstance(sampler, Sized) else islice(indices, size)), size)

    with isolate_rng(include_cuda=False):  # each rank, and each resumption, must find the same rows
        torch.default_generator.manual_seed(0)
        seed_numpy_and_python(0)
        counts = one_pass(0)
        if np.array_equal(counts, one_pass(1)):
            return _weighted(counts)
        epoch = 1
        while counts.sum() < min(DRAWS_OF_A_ROW * np.count_nonzero(counts), MOST_DRAWS):
            counts += one_pass(epoch)
            epoch += 1
    drawn = counts[counts > 0]
    return Selection(np.flatnonzero(counts)) if drawn.var() <= CHANCE_SPREAD * drawn.mean() else _weighted(counts)


def _counts(indices: list[Any], size: int) -> np.ndarray:
    """Returns how often each row is among the indices."""
    rows = [index.item() if isinstance(index, Tensor) and index.numel() == 1 else index for index in indices]
    if not all(isinstance(row, int | Integral) and 0 <= int(row) < size for row in rows):
        raise _NotRows
    return np.bincount(np.array(rows, dtype=np.int64), minlength=size)
