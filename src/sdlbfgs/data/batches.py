"""Keeps examples as tensors on the training device, and slices batches from them."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from sdlbfgs.data.dataset import Examples
from sdlbfgs.data.sampler import FIXED_DRAW, Request


@dataclass(slots=True)
class SparseRows:
    """A few rows of a sparse matrix. Each stored value has its row and its column."""

    values: Tensor
    rows: Tensor
    columns: Tensor
    offsets: Tensor  # where each row starts, and the last one ends
    width: int

    def to(self, device: torch.device, non_blocking: bool = False) -> "SparseRows":
        """Returns the rows on this device. Lightning moves whatever has this method."""
        if self.values.device == device:
            return self
        tensors = (self.values, self.rows, self.columns, self.offsets)
        values, rows, columns, offsets = (tensor.to(device, non_blocking=non_blocking) for tensor in tensors)
        return SparseRows(values, rows, columns, offsets, self.width)

    def __matmul__(self, weights: Tensor) -> Tensor:
        matrix = weights.view(self.width, -1)
        if matrix.requires_grad and torch.is_grad_enabled():  # embedding_bag has no second derivative
            terms = matrix.index_select(0, self.columns) * self.values[:, None]
            product = terms.new_zeros(len(self.offsets) - 1, matrix.shape[1]).index_add(0, self.rows, terms)
        else:  # a detached matrix spares embedding_bag the work that only its backward pass needs
            product = embedding_bag(
                self.columns,
                matrix.detach(),
                self.offsets,
                mode="sum",
                per_sample_weights=self.values,
                include_last_offset=True,
            )
        return product.view(-1, *weights.shape[1:])

    def add_weighted_rows(self, weights: Tensor, out: Tensor) -> None:
        """Adds the transpose of these rows times `weights` to `out`. The weights are a vector or a matrix."""
        if weights.dim() == 1:
            out.index_add_(0, self.columns, weights.index_select(0, self.rows).mul_(self.values))
        else:
            out.addmm_(self.to_torch().t(), weights)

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

    def as_pair(self, batch: Any, size: int) -> tuple[Any, Any]:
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
        targets = self._select(self._targets, indices)
        if self._sparse is not None:
            return self._sparse_rows(self._sparse, indices), targets
        return self._select(self._values, indices), targets

    def read(self, requests: Iterable[Request]) -> Iterator[tuple[Inputs, Tensor]]:
        return (self._of_draw(request.draw).take(request.indices) for request in requests)

    def as_pair(self, batch: Any, size: int) -> tuple[Any, Any]:
        return batch

    def _of_draw(self, draw: int) -> "ResidentExamples":
        return self

    def _sparse_rows(self, matrix: scipy.sparse.csr_matrix, indices: Tensor | slice) -> SparseRows:
        chosen = indices if isinstance(indices, slice) else indices.numpy()
        starts = matrix.indptr[:-1][chosen]
        lengths = matrix.indptr[1:][chosen] - starts
        offsets = np.zeros(len(lengths) + 1, dtype=matrix.indices.dtype)
        lengths.cumsum(out=offsets[1:])
        positions: Tensor | slice
        if isinstance(indices, slice):
            positions = slice(starts[0], starts[0] + offsets[-1])
        else:
            positions = torch.from_numpy(np.arange(offsets[-1]) + (starts - offsets[:-1]).repeat(lengths))
        rows = np.arange(len(lengths), dtype=np.int32).repeat(lengths)
        return SparseRows(
            values=self._select(self._values, positions),
            rows=torch.from_numpy(rows).to(self._device),
            columns=self._select(self._columns, positions),
            offsets=torch.from_numpy(offsets).to(self._device),
            width=matrix.shape[1],
        )

    def _select(self, tensor: Tensor, indices: Tensor | slice) -> Tensor:
        return tensor[indices] if isinstance(indices, slice) else tensor.index_select(0, indices.to(self._device))

    def _tensor(self, array: np.ndarray) -> Tensor:
        dtype = self._dtype if array.dtype.kind == "f" else torch.int64
        return torch.from_numpy(array).to(dtype).to(self._device)  # in this order, since MPS has no float64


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
