"""Brings the columns of a sparse matrix to one scale, if they are far from it, and keeps it sparse."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

VALUES_AT_ONCE = 200_000
LARGE = 10
SMALL = 0.1


@dataclass
class SparseScaling:
    """A shift and a scale for each column of a sparse matrix, which leave it sparse."""

    columns: np.ndarray  # those that were seen, in order
    shift: np.ndarray  # zero, except in columns that are mostly filled
    scale: np.ndarray

    @classmethod
    def learn(cls, features: scipy.sparse.csr_matrix) -> "SparseScaling | None":
        """Returns the scaling, or None if none is needed. It reads evenly spread rows, 2,000 or more if it can."""
        stride = max(1, min(features.nnz // VALUES_AT_ONCE, features.shape[0] // 2000))
        sample = features[::stride].astype(np.float64)
        sample.eliminate_zeros()
        if not sample.nnz:
            return None
        columns, places = np.unique(sample.indices, return_inverse=True)  # the width may be huge
        sample = scipy.sparse.csr_matrix((sample.data, places, sample.indptr))
        count = sample.shape[0]
        filled = np.bincount(places)
        squares = np.bincount(places, sample.data**2)
        is_full = 2 * filled > count
        full = sample[:, is_full].toarray()
        if _is_normalized(sample) or not _is_badly_scaled(squares / count, np.ptp(full, axis=0)):
            return None
        shift = np.zeros(len(columns))
        shift[is_full] = full.mean(axis=0)
        scale = np.sqrt(squares / filled)
        spread = full.std(axis=0)
        scale[is_full] = np.where(spread > 1e-12 * np.abs(shift[is_full]), spread, scale[is_full])
        return cls(columns, shift, np.maximum(scale, 1e-38))

    def apply(self, features: scipy.sparse.csr_matrix, dtype: np.dtype) -> scipy.sparse.csr_matrix:
        """Returns the scaled matrix. A column that was not seen gets the median scale."""
        count = features.shape[0]
        usual = np.median(self.scale)
        step = max(1, VALUES_AT_ONCE * count // max(features.nnz, count))
        pieces = [self._scaled(features[start : start + step], usual).astype(dtype) for start in range(0, count, step)]
        return scipy.sparse.vstack(pieces, format="csr")

    def _scaled(self, rows: scipy.sparse.csr_matrix, usual: float) -> scipy.sparse.csr_matrix:
        count = rows.shape[0]
        shifted = np.flatnonzero(self.shift)
        values = np.tile(self.shift[shifted], count)
        columns = np.tile(self.columns[shifted], count)
        offsets = len(shifted) * np.arange(count + 1)
        rows = rows - scipy.sparse.csr_matrix((values, columns, offsets), shape=rows.shape)
        places = np.searchsorted(self.columns, rows.indices).clip(max=len(self.columns) - 1)
        rows.data /= np.where(self.columns[places] == rows.indices, self.scale[places], usual)
        return rows


def _is_normalized(rows: scipy.sparse.csr_matrix) -> bool:
    """Tells whether each row that is not empty has length 1 in the 2-norm or the 1-norm, as after tf-idf."""
    lengths = (np.asarray(abs(rows).power(power).sum(axis=1)) for power in (2, 1))
    return any(np.allclose(each[each > 0], 1, atol=0.02) for each in lengths)


def _is_badly_scaled(mean_squares: np.ndarray, ranges: np.ndarray) -> bool:
    """Tells whether a column is large, the rows are short, or a filled column hardly varies."""
    hardly_varies = ((ranges > 0) & (ranges < SMALL)).any()
    return bool(mean_squares.max() > LARGE**2 or mean_squares.sum() < SMALL**2 or hardly_varies)
