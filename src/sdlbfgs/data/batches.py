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


class Batch(NamedTuple):
    inputs: Inputs
    targets: Tensor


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
        """A slice must have a start, a stop within the examples, and no step."""
        if self._sparse is not None:
            return Batch(self._sparse_rows(self._sparse, indices), self._select(self._targets, indices))
        return Batch(self._select(self._values, indices), self._select(self._targets, indices))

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
