"""Reads the examples of a torch `Dataset` when they are needed."""

import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from lightning_utilities import apply_to_collection
from torch import Tensor
from torch.utils.data import ConcatDataset, Subset, TensorDataset, default_collate

from sdlbfgs.data.sampler import FIXED_DRAW, Request
from sdlbfgs.data.split import sample_rows
from sdlbfgs.data.workers import Order, Source
from sdlbfgs.errors import UserError

CHECKED_EXAMPLES = 16  # that a checksum covers


@dataclass(frozen=True, eq=False)
class LazyExamples:
    """Some rows of the user's dataset."""

    source: Source
    rows: np.ndarray  # places in the source
    weights: np.ndarray | None = None  # of the rows in the objective, if a sampler makes them unequal
    targets: np.ndarray | None = None  # positions in `Dataset.classes`, if all were read
    labels: np.ndarray | None = None  # the classes as the source has them, if those are not their positions
    flat: bool = False  # whether the model takes rows of real numbers

    @property
    def size(self) -> int:
        return len(self.rows)

    @property
    def is_tensors(self) -> bool:
        """Whether the source is a plain `TensorDataset`, which can be sliced without a loader."""
        collator = self.source.collator
        return type(collator.dataset) is TensorDataset and collator.collate is default_collate

    def at(self, rows: np.ndarray) -> "LazyExamples":
        weights = None if self.weights is None else self.weights[rows]
        targets = None if self.targets is None else self.targets[rows]
        return replace(self, rows=self.rows[rows], weights=weights, targets=targets)

    def collated(self, requests: Iterable[Request]) -> Iterator[Any]:
        """Yields one batch for each request, as the user's loader would make it."""
        if self.is_tensors:
            tensors = self.source.collator.dataset
            return (list(tensors[torch.from_numpy(self._rows_of(request))]) for request in requests)
        orders = map(self._order, requests)
        return self.source.read(list(orders) if isinstance(requests, list) else orders)

    def first(self, count: int) -> Any:
        """Returns a batch of the first examples."""
        (batch,) = self.collated([Request(slice(0, min(count, self.size)), FIXED_DRAW)])
        return batch

    def is_repeatable(self) -> bool:
        """Tells whether two reads agree. They do not if the dataset draws from a generator of its own."""
        return self._checksum_of_sample(0) == self._checksum_of_sample(0)

    def checksum(self, start: int) -> int:
        """Returns a CRC-32 of the rows' places and, if reading is repeatable, of a sample of the examples."""
        start = zlib.crc32(self.rows.data, start)
        return self._checksum_of_sample(start) if self.is_repeatable() else start

    def identities(self, rows: np.ndarray) -> np.ndarray:
        """Returns a number for each of the source's rows, which is the same where it repeats one example."""
        return _identities(self.source.collator.dataset, rows, {})

    def _rows_of(self, request: Request) -> np.ndarray:
        return self.rows[request.indices if isinstance(request.indices, slice) else request.indices.numpy()]

    def _order(self, request: Request) -> Order:
        return self._rows_of(request).tolist(), request.draw

    def _checksum_of_sample(self, start: int) -> int:
        tensors: list[Tensor] = []
        sample = self.at(sample_rows(self.size, CHECKED_EXAMPLES))
        apply_to_collection(sample.first(CHECKED_EXAMPLES), Tensor, tensors.append)
        for tensor in tensors:
            as_bytes = tensor.to_dense().reshape(-1).contiguous().view(torch.uint8)
            start = zlib.crc32(as_bytes.numpy(force=True).data, start)
        return start


def _identities(dataset: Any, rows: np.ndarray, firsts: dict[int, int]) -> np.ndarray:
    """Follows the rows through `Subset` and `ConcatDataset`. `firsts` gives each dataset below a range of numbers."""
    if isinstance(dataset, Subset):
        return _identities(dataset.dataset, np.asarray(dataset.indices, dtype=np.int64)[rows], firsts)
    if isinstance(dataset, ConcatDataset):
        numbers = np.empty_like(rows)
        for start, part in zip([0, *dataset.cumulative_sizes], dataset.datasets, strict=False):
            inside = (start <= rows) & (rows < start + len(part))  # type: ignore[arg-type]
            numbers[inside] = _identities(part, rows[inside] - start, firsts)
        return numbers
    return firsts.setdefault(id(dataset), len(firsts) << 40) + rows


def inputs_and_targets(collated: Any) -> tuple[Any, Any]:
    """Splits a batch in two. The last element of a tuple is its target, and any other batch has none."""
    if not isinstance(collated, tuple | list):
        return collated, None
    *inputs, last = collated
    if not inputs:
        return last, None
    return (inputs[0] if len(inputs) == 1 else tuple(inputs)), last


def as_labels(targets: Any) -> np.ndarray | None:
    """Returns the targets as an array, if each example has one whole number or one word."""
    if isinstance(targets, Tensor):
        if targets.is_floating_point() or targets.is_complex() or targets.shape[1:] not in ((), (1,)):
            return None
        return targets.numpy(force=True).ravel()
    is_text = isinstance(targets, tuple | list) and targets and all(isinstance(each, str) for each in targets)
    return np.array(targets) if is_text else None


def with_dtype(batch: Any, dtype: torch.dtype) -> Any:
    """Returns the batch with all its real numbers in this dtype."""
    return apply_to_collection(batch, Tensor, lambda tensor: tensor.to(dtype) if tensor.is_floating_point() else tensor)


class Pairs:
    """Turns the user's batches into the inputs and the numbered classes that our own modules take."""

    def __init__(self, examples: Any, dtype: torch.dtype, device: torch.device) -> None:
        self._examples = examples
        self._dtype = dtype
        self._device = device

    def as_pair(self, batch: Any) -> tuple[Any, Any]:
        inputs, targets = inputs_and_targets(batch)
        return self._features(inputs), self._targets(targets)

    def _features(self, inputs: Any) -> Any:
        """Gives the features the model's dtype. Signed whole numbers stay so, since they may index an embedding."""
        if not isinstance(inputs, Tensor) or inputs.is_complex():
            return inputs
        flat = self._examples.flat
        is_index = inputs.dtype.is_signed and not inputs.is_floating_point() and not flat
        inputs = inputs.to(torch.int64 if is_index else self._dtype)
        return inputs.reshape(len(inputs), -1) if flat or inputs.dim() == 1 else inputs

    def _targets(self, targets: Any) -> Any:
        """Returns labels as the numbers of their classes, and any other targets as they are."""
        is_numbered = isinstance(targets, Tensor) and targets.dtype == torch.int64 and targets.dim() == 1
        if is_numbered and self._examples.labels is None:
            return targets
        given = as_labels(targets)
        if given is None:
            return targets
        known = self._examples.labels
        if known is not None:
            is_known = np.isin(given, known)
            if not is_known.all():
                raise UserError(
                    f"The label {given[~is_known][0]} is not among those of the examples that were read at the start. "
                    "Number the classes from 0."
                )
            given = known.searchsorted(given)
        return torch.from_numpy(given).to(self._device, torch.int64)


class LazyReader(Pairs):
    """Reads batches of the user's examples, on the CPU. Lightning moves them to the device."""

    def __len__(self) -> int:
        return self._examples.size

    def read(self, requests: Iterable[Request]) -> Iterator[Any]:
        return (with_dtype(batch, self._dtype) for batch in self._examples.collated(requests))
