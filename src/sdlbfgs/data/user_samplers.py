"""Learns from the sampler of the user's `DataLoader` which rows are the examples, and how often each is drawn."""

from collections.abc import Iterable, Sequence, Sized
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

from sdlbfgs.data.workers import seed_numpy_and_python
from sdlbfgs.errors import UserError

OBSERVED_PASSES = 20  # of a sampler that draws other rows each time


class Selection(NamedTuple):
    """The rows that a loader gives."""

    rows: np.ndarray
    weights: np.ndarray | None = None  # if it does not draw them equally often
    note: str | None = None  # on what cannot be kept


def selection_of(loader: DataLoader, size: int) -> Selection:
    """Reads torch's own samplers by their settings, and any other by watching what it draws."""
    has_own_batches = type(loader.batch_sampler) is not BatchSampler
    sampler: Any = loader.batch_sampler if has_own_batches else loader.batch_sampler.sampler  # type: ignore[union-attr]
    if has_own_batches:
        return _observed(sampler, size, in_batches=True)
    rows = _listed_rows(sampler)
    if rows is not None:
        return Selection(rows)
    if type(sampler) in (SequentialSampler, RandomSampler):
        return Selection(np.arange(len(sampler.data_source)))
    if type(sampler) is DistributedSampler:  # the run divides the examples among its ranks by itself
        return Selection(np.arange(len(sampler.dataset)))  # type: ignore[arg-type]
    if type(sampler) is WeightedRandomSampler and sampler.replacement:
        return _weighted(sampler.weights.numpy(force=True))
    return _observed(sampler, size, in_batches=False)


def selection_before_format_4(loader: DataLoader, size: int) -> Selection:
    """Returns the rows on which an earlier release began a run. It kept only a sampler that lists its rows."""
    listed = _listed_rows(getattr(loader.batch_sampler, "sampler", None))
    rows = np.arange(size) if listed is None else listed
    now = selection_of(loader, size)
    if now.weights is None and np.array_equal(now.rows, rows):
        return Selection(rows)
    return Selection(rows, note="Warning: this run began without a loader's sampler, and goes on so. Start a new run.")


def _listed_rows(sampler: Any) -> np.ndarray | None:
    rows = sampler.indices if isinstance(sampler, SubsetRandomSampler) else sampler
    return np.array(rows, dtype=np.int64) if isinstance(rows, Sequence | np.ndarray | Tensor) else None


def _weighted(weights: np.ndarray, note: str | None = None) -> Selection:
    rows = np.flatnonzero(weights)
    is_uniform = len(np.unique(weights[rows])) <= 1
    return Selection(rows, None if is_uniform else weights[rows].astype(np.float64), note)


def _observed(sampler: Iterable[Any], size: int, in_batches: bool) -> Selection:
    """Returns the rows that a sampler draws in some passes, weighted by their counts if those differ."""
    name = type(sampler).__name__

    def one_pass() -> np.ndarray:
        indices = chain.from_iterable(sampler) if in_batches else iter(sampler)
        return _counts(list(indices if isinstance(sampler, Sized) else islice(indices, size)), size, name)

    with isolate_rng():  # each rank, and each resumption, must find the same rows
        torch.manual_seed(0)
        seed_numpy_and_python(0)
        counts = one_pass()
        if np.array_equal(counts, one_pass()):
            return _weighted(counts, f"The rows of {name} are used, but not its order.")
        counts += sum(one_pass() for _ in range(OBSERVED_PASSES - 1))
    # A sampler that only drops its last batch draws each row at most once a pass, and in most passes.
    if counts.max() <= OBSERVED_PASSES and counts[counts > 0].min() > OBSERVED_PASSES / 2:
        return Selection(np.flatnonzero(counts), note=f"The rows of {name} are used, but not its order.")
    note = f"{name} draws other rows each time, so each row is weighted by its count in {OBSERVED_PASSES} passes."
    return _weighted(counts, note)


def _counts(indices: list[Any], size: int, name: str) -> np.ndarray:
    """Returns how often each row is among the indices."""
    rows = [index.item() if isinstance(index, Tensor) and index.numel() == 1 else index for index in indices]
    for row in rows:
        if not isinstance(row, Integral) or not 0 <= int(row) < size:
            raise UserError(
                f"The sampler {name} gave the index {row!r}, and a run needs whole numbers from 0 to {size - 1:,}. "
                "Let it give those, or use a Subset."
            )
    return np.bincount(np.array(rows, dtype=np.int64), minlength=size)
