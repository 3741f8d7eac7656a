"""Examples kept as tensors on the training device, from which batches are sliced."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from sdlbfgs.data.dataset import Examples


class SparseRows(NamedTuple):
    """A few rows of a sparse matrix. Each stored value has its row and its column."""

    values: Tensor
    rows: Tensor
    columns: Tensor
    offsets: Tensor  # where each row starts, and the last one ends
    width: int

    def __matmul__(self, weights: Tensor) -> Tensor:
        matrix = weights.view(self.width, -1)
        product = embedding_bag(
            self.columns, matrix, self.offsets, mode="sum", per_sample_weights=self.values, include_last_offset=True
        )
        return product.view(-1, *weights.shape[1:])

    def add_weighted_rows(self, weights: Tensor, out: Tensor) -> None:
        """out += rows' weights"""
        out.index_add_(0, self.columns, weights.index_select(0, self.rows).mul_(self.values))


Inputs = Tensor | SparseRows


class Batch(NamedTuple):
    inputs: Inputs
    targets: Tensor


class ResidentExamples:
    def __init__(self, examples: Examples, dtype: torch.dtype, device: torch.device) -> None:
        self._dtype, self._device = dtype, device
        self._targets = self._tensor(examples.targets)
        self._sparse = examples.features if scipy.sparse.issparse(examples.features) else None
        self._values = self._tensor(examples.features if self._sparse is None else self._sparse.data)

    def __len__(self) -> int:
        return len(self._targets)

    def take(self, indices: Tensor | slice) -> Batch:
        """A slice must have a start, a stop within the examples, and no step."""
        if self._sparse is not None:
            return Batch(self._sparse_rows(self._sparse, indices), self._select(self._targets, indices))
        return Batch(self._select(self._values, indices), self._select(self._targets, indices))

    def _sparse_rows(self, matrix: scipy.sparse.csr_matrix, indices: Tensor | slice) -> SparseRows:
        chosen = np.arange(indices.start, indices.stop) if isinstance(indices, slice) else indices.numpy()
        starts = matrix.indptr[chosen]
        lengths = matrix.indptr[chosen + 1] - starts
        offsets = np.concatenate(([0], lengths.cumsum()))
        rows = np.arange(len(chosen)).repeat(lengths)
        positions = np.arange(len(rows)) + (starts - offsets[:-1]).repeat(lengths)
        values = self._select(self._values, torch.from_numpy(positions))
        columns = matrix.indices[positions].astype(np.int64)
        return SparseRows(values, self._tensor(rows), self._tensor(columns), self._tensor(offsets), matrix.shape[1])

    def _select(self, tensor: Tensor, indices: Tensor | slice) -> Tensor:
        return tensor[indices] if isinstance(indices, slice) else tensor.index_select(0, indices.to(self._device))

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self._device, self._dtype if array.dtype.kind == "f" else torch.int64)
