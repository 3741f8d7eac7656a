"""The examples of a torch `Dataset`, read when they are needed.

Each example is read under a seed made of the run's seed, the draw and its place. So its augmentation is new in each
draw, and does not depend on the process that reads it or on what was read before. That keeps a resumed run equal to an
unbroken one, and several ranks equal to one.
"""

import random
import warnings
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from lightning_utilities import apply_to_collection
from pytorch_lightning.utilities import move_data_to_device
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset, default_collate

from sdlbfgs.data.batches import FIXED_DRAW, Batch, Request
from sdlbfgs.data.dataset import sample_rows
from sdlbfgs.errors import UserError, reason_and_place

CHECKSUM_OF = 16  # examples
_WORKER_KEYS = ("num_workers", "worker_init_fn", "prefetch_factor", "multiprocessing_context", "timeout", "pin_memory")


def seed_numpy_and_python(seed: int) -> None:
    np.random.seed(seed % 2**32)
    random.seed(seed)


@contextmanager
def _apart_from_training(dtype: torch.dtype) -> Iterator[None]:
    """It keeps the random state. Lightning changes the default dtype within a step, and a new worker would not know."""
    states, outer_dtype = (torch.get_rng_state(), np.random.get_state(), random.getstate()), torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(outer_dtype)
        torch.set_rng_state(states[0])
        np.random.set_state(states[1])
        random.setstate(states[2])


@dataclass(frozen=True, eq=False)
class LazyExamples:
    source: Any  # with a length and items
    rows: np.ndarray  # places in the source
    seed: int
    loader: DataLoader | None = None  # whose collate_fn and workers are used
    targets: np.ndarray | None = None  # positions in `Dataset.classes`, if all were read
    labels: np.ndarray | None = None  # the classes as the source has them, if those are not their positions
    flat: bool = False  # whether the model takes rows of real numbers
    default_dtype: torch.dtype = field(default_factory=torch.get_default_dtype)

    @property
    def size(self) -> int:
        return len(self.rows)

    @property
    def is_tensors(self) -> bool:
        return type(self.source) is TensorDataset and (not self.loader or self.loader.collate_fn is default_collate)

    def at(self, rows: np.ndarray) -> "LazyExamples":
        return replace(self, rows=self.rows[rows], targets=None if self.targets is None else self.targets[rows])

    def __getitem__(self, request: Request) -> tuple[Any, int, int] | UserError:
        """The collated batch, its size and its seed. An error is returned, since a worker would add a traceback."""
        rows = self.rows[request.indices if isinstance(request.indices, slice) else request.indices.numpy()]
        if self.is_tensors:
            return list(self.source[torch.from_numpy(rows)]), len(rows), request.seed
        items = []
        try:
            with _apart_from_training(self.default_dtype), torch.no_grad():
                for row in rows.tolist():
                    torch.default_generator.manual_seed(seed := hash((self.seed, request.draw, row)))
                    seed_numpy_and_python(seed)
                    items.append(self.source[row])
                return (self.loader.collate_fn if self.loader else default_collate)(items), len(rows), request.seed
        except Exception as error:
            if len(items) < len(rows):
                return UserError(f"Example {rows[len(items)]} cannot be read ({reason_and_place(error)}). Mend it.")
            return UserError(
                f"The examples cannot be collated ({reason_and_place(error)}). Give a DataLoader whose collate_fn can."
            )

    def collated(self, requests: Iterable[Request], in_workers: bool = True) -> Iterator[tuple[Any, int, int]]:
        results: Iterator[Any] = map(self.__getitem__, requests)
        if in_workers and self.loader and self.loader.num_workers and not self.is_tensors:
            keys = {key: getattr(self.loader, key) for key in _WORKER_KEYS}
            with warnings.catch_warnings(action="ignore"):  # the user's own loader has given torch's advice
                own: Any = self
                results = iter(
                    DataLoader(own, None, sampler=requests, collate_fn=_same, generator=torch.Generator(), **keys)
                )
        for result in results:
            if isinstance(result, UserError):
                raise result
            yield result

    def first(self, count: int) -> Any:
        return next(self.collated([Request(slice(0, min(count, self.size)), FIXED_DRAW)], in_workers=False))[0]

    def is_repeatable(self) -> bool:
        """Not so if the source draws from a generator of its own."""
        return self._contents(0) == self._contents(0)

    def checksum(self, start: int) -> int:
        start = zlib.crc32(self.rows.data, start)
        return self._contents(start) if self.is_repeatable() else start

    def _contents(self, start: int) -> int:
        tensors: list[Tensor] = []
        apply_to_collection(self.at(sample_rows(self.size, CHECKSUM_OF)).first(CHECKSUM_OF), Tensor, tensors.append)
        for tensor in tensors:
            as_bytes = tensor.to_dense().reshape(-1).contiguous().view(torch.uint8)
            start = zlib.crc32(as_bytes.numpy(force=True).data, start)
        return start


def _same(value: Any) -> Any:
    return value


def inputs_and_targets(collated: Any) -> tuple[Any, Any]:
    """The last of a tuple is its target. Any other batch has none."""
    if not isinstance(collated, tuple | list):
        return collated, None
    *inputs, last = collated
    return (last, None) if not inputs else (inputs[0] if len(inputs) == 1 else tuple(inputs), last)


def as_labels(targets: Any, count: int) -> np.ndarray | None:
    """The targets as an array, if each example has one whole number or one word."""
    if isinstance(targets, Tensor):
        if targets.is_floating_point() or targets.is_complex() or targets.shape not in ((count,), (count, 1)):
            return None
        return targets.numpy(force=True).ravel()
    is_text = isinstance(targets, tuple | list) and all(isinstance(each, str) for each in targets)
    return np.array(targets) if is_text else None


class LazyReader:
    def __init__(self, examples: LazyExamples, dtype: torch.dtype, device: torch.device) -> None:
        self._examples, self._dtype, self._device = examples, dtype, device

    def __len__(self) -> int:
        return self._examples.size

    def read(self, requests: Iterable[Request]) -> Iterator[Batch]:
        is_single = isinstance(requests, list) and len(requests) < 2  # and so not worth starting workers
        for collated, size, seed in self._examples.collated(requests, in_workers=not is_single):
            collated = move_data_to_device(apply_to_collection(collated, Tensor, self._with_dtype), self._device)
            inputs, targets = inputs_and_targets(collated)
            yield Batch(self._features(inputs), self._targets(targets, size), size, seed, collated)

    def _with_dtype(self, tensor: Tensor) -> Tensor:
        return tensor.to(self._dtype) if tensor.is_floating_point() else tensor

    def _features(self, inputs: Any) -> Any:
        """Signed whole numbers stay so, since they may be indices for an embedding."""
        if not isinstance(inputs, Tensor) or inputs.is_complex():
            return inputs
        flat = self._examples.flat
        is_index = inputs.dtype.is_signed and not inputs.is_floating_point() and not flat
        inputs = inputs.to(torch.int64 if is_index else self._dtype)
        return inputs.reshape(len(inputs), -1) if flat or inputs.dim() == 1 else inputs

    def _targets(self, targets: Any, size: int) -> Any:
        if (given := as_labels(targets, size)) is None:
            return targets
        if (known := self._examples.labels) is not None:
            if not (is_known := np.isin(given, known)).all():
                raise UserError(
                    f"The label {given[~is_known][0]} is not among those of the examples that were read at the start. "
                    "Number the classes from 0."
                )
            given = known.searchsorted(given)
        return torch.from_numpy(given).to(self._device, torch.int64)
