"""Keeps examples as tensors on the training device, and slices batches from them."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import accumulate, groupby, pairwise
from operator import attrgetter
from typing import Any, Protocol, cast

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from torch.nn.functional import pad

from sdlbfgs.data.dataset import Examples
from sdlbfgs.data.sampler import FIXED_DRAW, Request

GATHERED_ROWS = 1024  # to gather a small sparse batch by itself costs as much as its gradient


@dataclass(slots=True)
class SparseRows:
    """A few rows of a sparse matrix. Each stored value has its row and its column."""

    values: Tensor
    rows: Tensor
    columns: Tensor
    offsets: Tensor  # where each row starts, and the last one ends; they stay on the CPU
    width: int

    def to(self, device: torch.device, non_blocking: bool = False) -> "SparseRows":
        """Returns the rows on this device. Lightning moves whatever has this method."""
        if self.values.device == device:
            return self
        tensors = (self.values, self.rows, self.columns)
        values, rows, columns = (tensor.to(device, non_blocking=non_blocking) for tensor in tensors)
        return SparseRows(values, rows, columns, self.offsets, self.width)

    def clone(self) -> "SparseRows":
        return SparseRows(self.values.clone(), self.rows.clone(), self.columns.clone(), self.offsets, self.width)

    def padded(self) -> "SparseRows":
        """Returns the same rows with zeros added, so that the tensors have one of a few lengths. A graph needs that.

        The offsets then only count the rows, which is all that a device uses them for.
        """
        missing = (1 << max(len(self.values) - 1, 0).bit_length()) - len(self.values)
        if not missing:
            return self
        values, rows, columns = (pad(tensor, (0, missing)) for tensor in (self.values, self.rows, self.columns))
        return SparseRows(values, rows, columns, self.offsets, self.width)

    def __matmul__(self, weights: Tensor) -> Tensor:
        matrix = weights.view(self.width, -1)
        # embedding_bag is the faster on a CPU, but it has no second derivative.
        if not matrix.is_cpu or (matrix.requires_grad and torch.is_grad_enabled()):
            terms = matrix.index_select(0, self.columns) * self.values[:, None]
            product = terms.new_zeros(len(self.offsets) - 1, matrix.shape[1]).index_add(0, self.rows, terms)
        else:  # a detached matrix spares embedding_bag the work that only its backward pass needs
            product, *_ = torch.embedding_bag(
                matrix.detach(), self.columns, self.offsets, per_sample_weights=self.values, include_last_offset=True
            )
        return product.view(-1, *weights.shape[1:])

    def add_weighted_rows(self, weights: Tensor, out: Tensor) -> None:
        """Adds the transpose of these rows times `weights` to `out`. The weights are a vector or a matrix."""
        if weights.dim() == 1:
            out.index_add_(0, self.columns, weights.index_select(0, self.rows).mul_(self.values))
        elif out.is_cpu:
            out.addmm_(self.to_torch().t(), weights)
        else:  # torch's sparse product would wait for the device
            out.index_add_(0, self.columns, weights.index_select(0, self.rows).mul_(self.values[:, None]))

    def to_torch(self) -> Tensor:
        """Returns the rows as one of torch's own sparse tensors."""
        positions = torch.stack((self.rows, self.columns)).long()
        return torch.sparse_coo_tensor(
            positions, self.values, (len(self.offsets) - 1, self.width), check_invariants=False
        )


Inputs = Tensor | SparseRows


class Reader(Protocol):
    """Reads examples as batches in the model's dtype."""

    def __len__(self) -> int: ...

    def read(self, requests: Iterable[Request]) -> Iterator[Any]:
        """Yields one batch for each request, as a `DataLoader` would. It may work ahead."""

    def as_pair(self, batch: Any) -> tuple[Any, Any]:
        """Returns a batch's inputs and its targets, with any classes numbered from 0."""


class ResidentExamples:
    """Holds arrays of examples on the device, and slices batches from them."""

    def __init__(self, examples: Examples, dtype: torch.dtype, device: torch.device) -> None:
        self._dtype = dtype
        self._device = device
        self._targets = self._tensor(examples.targets)
        self._sparse = examples.features if scipy.sparse.issparse(examples.features) else None
        self._values = self._tensor(examples.features if self._sparse is None else self._sparse.data)
        if self._sparse is not None:
            self._columns = torch.from_numpy(self._sparse.indices).to(device)

    def __len__(self) -> int:
        return len(self._targets)

    def take(self, indices: Tensor | slice) -> tuple[Inputs, Tensor]:
        """Returns the features and the targets of these examples."""
        if self._sparse is not None:
            (batch,) = self._sparse_batches(self._sparse, [indices])
            return batch
        on_device = indices if isinstance(indices, slice) else self._sent(indices)
        return _select(self._values, on_device), _select(self._targets, on_device)

    def read(self, requests: Iterable[Request]) -> Iterator[tuple[Inputs, Tensor]]:
        for draw, alike in groupby(requests, attrgetter("draw")):
            examples = self._of_draw(draw)
            if examples._sparse is None:
                yield from (examples.take(request.indices) for request in alike)
            else:
                for group in _small_ones_together(alike):
                    yield from examples._sparse_batches(examples._sparse, group)

    def as_pair(self, batch: Any) -> tuple[Any, Any]:
        return batch

    def _of_draw(self, draw: int) -> "ResidentExamples":
        return self

    def _sparse_batches(
        self, matrix: scipy.sparse.csr_matrix, batches: list[Tensor | slice]
    ) -> list[tuple[Inputs, Tensor]]:
        """Gathers one slice of the rows, or several batches of them in the same few operations."""
        first = batches[0]
        chosen = first if isinstance(first, slice) else torch.cat(cast(list[Tensor], batches)).numpy()
        starts = matrix.indptr[:-1][chosen]
        lengths = matrix.indptr[1:][chosen] - starts
        ends = np.zeros(len(lengths) + 1, dtype=matrix.indices.dtype)
        lengths.cumsum(out=ends[1:])
        if isinstance(chosen, slice):
            sizes = [len(lengths)]
            targets = self._targets[chosen]
            positions: Tensor | slice = slice(starts[0], starts[0] + ends[-1])
        else:
            sizes = [len(batch) for batch in cast(list[Tensor], batches)]
            targets = self._targets.index_select(0, self._sent(torch.from_numpy(chosen)))
            positions = self._sent(torch.from_numpy(np.arange(ends[-1]) + (starts - ends[:-1]).repeat(lengths)))
        offsets = [ends[low : high + 1] - ends[low] for low, high in pairwise(accumulate(sizes, initial=0))]
        rows = np.concatenate([np.arange(size, dtype=np.int32) for size in sizes]).repeat(lengths)
        counts = [int(each[-1]) for each in offsets]
        parts = zip(
            _select(self._values, positions).split(counts),
            self._sent(torch.from_numpy(rows)).split(counts),
            _select(self._columns, positions).split(counts),
            map(torch.from_numpy, offsets),
            strict=True,
        )
        inputs = [SparseRows(*tensors, width=matrix.shape[1]) for tensors in parts]
        return list(zip(inputs, targets.split(sizes), strict=True))

    def _sent(self, tensor: Tensor) -> Tensor:
        """Returns the tensor on the device. A copy to CUDA waits for all earlier work, unless its source is pinned."""
        if self._device.type == "cpu":
            return tensor
        return (tensor.pin_memory() if self._device.type == "cuda" else tensor).to(self._device, non_blocking=True)

    def _tensor(self, array: np.ndarray) -> Tensor:
        dtype = self._dtype if array.dtype.kind == "f" else torch.int64
        return torch.from_numpy(array).to(dtype).to(self._device)  # in this order, since MPS has no float64


def _small_ones_together(requests: Iterable[Request]) -> Iterator[list[Tensor | slice]]:
    """Yields the requests' indices in groups of about `GATHERED_ROWS` examples. A slice is a group by itself."""
    group: list[Tensor | slice] = []
    rows = 0
    for request in requests:
        is_slice = isinstance(request.indices, slice)
        if group and (is_slice or rows >= GATHERED_ROWS):
            yield group
            group = []
            rows = 0
        group.append(request.indices)
        rows += GATHERED_ROWS if is_slice else request.size
    if group:
        yield group


def _select(tensor: Tensor, indices: Tensor | slice) -> Tensor:
    return tensor[indices] if isinstance(indices, slice) else tensor.index_select(0, indices)


class StreamedExamples(ResidentExamples):
    """Holds examples that are replaced by new ones in each draw but the fixed one."""

    def __init__(
        self, examples: Examples, stream: Callable[[int], Examples], dtype: torch.dtype, device: torch.device
    ) -> None:
        super().__init__(examples, dtype, device)
        self._stream = stream
        self._latest: tuple[int, ResidentExamples] | None = None  # a draw, and its examples

    def _of_draw(self, draw: int) -> ResidentExamples:
        if draw == FIXED_DRAW:
            return self
        if not self._latest or self._latest[0] != draw:
            self._latest = draw, ResidentExamples(self._stream(draw), self._dtype, self._device)
        return self._latest[1]
