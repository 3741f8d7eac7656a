"""Brings the columns of a sparse matrix to one scale, if they are far from it, and keeps it sparse."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

VALUES_AT_ONCE = 200_000
LARGE, SMALL = 10, 0.1


@dataclass
class SparseScaling:
    """A shift and a scale for each column of a sparse matrix, which leave it sparse."""

    columns: np.ndarray  # those that were seen, in order
    shift: np.ndarray  # zero, except in columns that are mostly filled
    scale: np.ndarray

    @classmethod
    def learn(cls, features: scipy.sparse.csr_matrix) -> "SparseScaling | None":
        """Learns the scaling from rows that are evenly spread, at least 2,000 if there are as many."""
        stride = max(1, min(features.nnz // VALUES_AT_ONCE, features.shape[0] // 2000))
        sample = features[::stride].astype(np.float64)
        sample.eliminate_zeros()
        if not sample.nnz:
            return None
        columns, places = np.unique(sample.indices, return_inverse=True)  # the width may be huge
        sample = scipy.sparse.csr_matrix((sample.data, places, sample.indptr))
        count, filled = sample.shape[0], np.bincount(places)
        squares, is_full = np.bincount(places, sample.data**2), 2 * filled > count
        full = sample[:, is_full].toarray()
        if _is_normalized(sample) or not _is_badly_scaled(squares / count, np.ptp(full, axis=0)):
            return None
        shift, scale = np.zeros(len(columns)), np.sqrt(squares / filled)
        shift[is_full], spread = full.mean(axis=0), full.std(axis=0)
        scale[is_full] = np.where(spread > 1e-12 * np.abs(shift[is_full]), spread, scale[is_full])
        return cls(columns, shift, np.maximum(scale, 1e-38))

    def apply(self, features: scipy.sparse.csr_matrix, dtype: np.dtype) -> scipy.sparse.csr_matrix:
        count, usual = features.shape[0], np.median(self.scale)
        step = max(1, VALUES_AT_ONCE * count // max(features.nnz, count))
        pieces = [self._scaled(features[start : start + step], usual).astype(dtype) for start in range(0, count, step)]
        return scipy.sparse.vstack(pieces, format="csr")

    def _scaled(self, rows: scipy.sparse.csr_matrix, usual: float) -> scipy.sparse.csr_matrix:
        shifted, count = np.flatnonzero(self.shift), rows.shape[0]
        parts = np.tile(self.shift[shifted], count), np.tile(self.columns[shifted], count)
        rows = rows - scipy.sparse.csr_matrix((*parts, len(shifted) * np.arange(count + 1)), shape=rows.shape)
        places = np.searchsorted(self.columns, rows.indices).clip(max=len(self.columns) - 1)
        rows.data /= np.where(self.columns[places] == rows.indices, self.scale[places], usual)
        return rows


def _is_normalized(rows: scipy.sparse.csr_matrix) -> bool:
    """Each row that is not empty has length 1, as after tf-idf."""
    lengths = (np.asarray(abs(rows).power(power).sum(axis=1)) for power in (2, 1))
    return any(np.allclose(each[each > 0], 1, atol=0.02) for each in lengths)


def _is_badly_scaled(mean_squares: np.ndarray, ranges: np.ndarray) -> bool:
    """A column is large, the rows are short, or a filled column hardly varies."""
    hardly_varies = ((ranges > 0) & (ranges < SMALL)).any()
    return bool(mean_squares.max() > LARGE**2 or mean_squares.sum() < SMALL**2 or hardly_varies)
