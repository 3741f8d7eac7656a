"""Examples kept as tensors on the training device, from which batches are sliced."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from sdlbfgs.data.dataset import Examples

FIXED_DRAW = -1


class SparseRows(NamedTuple):
    """A few rows of a sparse matrix. Each stored value has its row and its column."""

    values: Tensor
    rows: Tensor
    columns: Tensor
    offsets: Tensor  # where each row starts, and the last one ends
    width: int

    def __matmul__(self, weights: Tensor) -> Tensor:
        # A detached matrix spares embedding_bag the work that only its backward pass needs.
        matrix = (weights if torch.is_grad_enabled() else weights.detach()).view(self.width, -1)
        product = embedding_bag(
            self.columns, matrix, self.offsets, mode="sum", per_sample_weights=self.values, include_last_offset=True
        )
        return product.view(-1, *weights.shape[1:])

    def add_weighted_rows(self, weights: Tensor, out: Tensor) -> None:
        """out += rows' weights, for a vector or a matrix of weights."""
        if weights.dim() == 1:
            out.index_add_(0, self.columns, weights.index_select(0, self.rows).mul_(self.values))
        else:
            out.addmm_(self.to_torch().t(), weights)

    def to_torch(self) -> Tensor:
        positions = torch.stack((self.rows, self.columns)).long()
        return torch.sparse_coo_tensor(
            positions, self.values, (len(self.offsets) - 1, self.width), check_invariants=False
        )


Inputs = Tensor | SparseRows


@dataclass(slots=True)
class Batch:
    inputs: Any
    targets: Any  # None if the examples have none
    size: int
    seed: int = 0  # for what a model draws at random, outside torch
    collated: Any = None  # as the user's loader made it


class Request(NamedTuple):
    indices: Tensor | slice  # a slice has a start, a stop within the examples, and no step
    draw: int  # examples that are random, as by augmentation, are the same within one draw

    @property
    def seed(self) -> int:
        return hash((self.draw, self.indices.start if isinstance(self.indices, slice) else int(self.indices[0])))


class Reader(Protocol):
    """Examples, as batches with the model's dtype and device."""

    def __len__(self) -> int: ...

    def read(self, requests: Iterable[Request]) -> Iterator[Batch]:
        """One batch for each request. It may work ahead."""


class ResidentExamples:
    def __init__(self, examples: Examples, dtype: torch.dtype, device: torch.device) -> None:
        self._dtype, self._device = dtype, device
        self._targets = self._tensor(examples.targets)
        self._sparse = examples.features if scipy.sparse.issparse(examples.features) else None
        self._values = self._tensor(examples.features if self._sparse is None else self._sparse.data)
        if self._sparse is not None:
            self._columns = torch.from_numpy(self._sparse.indices).to(device)

    def __len__(self) -> int:
        return len(self._targets)

    def take(self, indices: Tensor | slice) -> Batch:
        targets = self._select(self._targets, indices)
        if self._sparse is not None:
            return Batch(self._sparse_rows(self._sparse, indices), targets, len(targets))
        return Batch(self._select(self._values, indices), targets, len(targets))

    def read(self, requests: Iterable[Request]) -> Iterator[Batch]:
        for request in requests:
            batch = self._of_draw(request.draw).take(request.indices)
            batch.seed = request.seed
            yield batch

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
        return torch.from_numpy(array).to(self._device, self._dtype if array.dtype.kind == "f" else torch.int64)


class StreamedExamples(ResidentExamples):
    """Each draw but the fixed one has new examples."""

    def __init__(
        self, examples: Examples, stream: Callable[[int], Examples], dtype: torch.dtype, device: torch.device
    ) -> None:
        super().__init__(examples, dtype, device)
        self._stream = stream
        self._latest: tuple[int, ResidentExamples] | None = None

    def _of_draw(self, draw: int) -> ResidentExamples:
        if draw == FIXED_DRAW:
            return self
        if not self._latest or self._latest[0] != draw:
            self._latest = draw, ResidentExamples(self._stream(draw), self._dtype, self._device)
        return self._latest[1]
