"""Prepares features for the model. A checkpoint keeps the preparation, so that predictions get the same."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import scipy.sparse
import torch

from sdlbfgs.data.files.columns import Columns
from sdlbfgs.data.files.regression import TargetScale
from sdlbfgs.data.files.sparse_scaling import SparseScaling
from sdlbfgs.data.files.variables import checked_features
from sdlbfgs.data.limits import check_fits
from sdlbfgs.data.readers.cells import Cells
from sdlbfgs.data.readers.contents import Hints, Matrix
from sdlbfgs.errors import UserError

_ARRAYS = ("fill", "shift", "scale", "idf")


@dataclass
class Preprocessing:
    """The steps that turn a file's features into a model's inputs, with what they learnt from the training rows."""

    shape: list[int]  # of one example
    sparse: bool = False
    hints: Hints = field(default_factory=Hints)
    columns: Columns | None = None
    positive: list[str] | None = None
    fill: np.ndarray | None = None  # for missing numbers
    shift: np.ndarray | None = None
    scale: np.ndarray | None = None
    idf: np.ndarray | None = None
    sublinear: bool = True  # whether tf-idf takes the logarithm of the counts
    integers: bool = False  # whether the model takes whole numbers
    sparse_scaling: SparseScaling | None = None
    target_scale: TargetScale | None = None  # in a regression on a file

    def as_matrix(self, contents: Cells | Matrix, skips_totals: bool = False) -> Matrix:
        """Returns a later file with the columns of the training file.

        A test file skips a row of totals. A file to predict does not, since each of its rows must get an answer.
        """
        width = math.prod(self.shape)
        if isinstance(contents, Cells):
            check_fits(8 * width * contents.height, contents.file)
            return (self.columns or Columns.of_numbers(width)).apply(contents, skips_totals)
        features = contents.features
        if self.columns and not self.columns.numeric_features().all():
            raise UserError(f"The training file has text columns, which {contents.file} cannot hold. Give a table.")
        if self.fill is None and not scipy.sparse.issparse(features):
            checked_features(features, str(contents.file))
        if contents.first_index is not None:
            if features.shape[1] > width:
                contents.notes.append(f"{contents.file.name} has features past the training file's, which are ignored")
            features.resize(features.shape[0], width)
            return contents
        own = math.prod(features.shape[1:])
        if own != width:
            raise UserError(
                f"{contents.file} has {own:,} features, and the training data has {width:,}. Give the same."
            )
        return contents

    def learn(self, features: Any, standardize: bool, tfidf: bool) -> None:
        """Learns the fill values, scales and weights from the training rows alone."""
        if not scipy.sparse.issparse(features):
            present = ~np.isnan(features)
            self.fill = features.sum(axis=0, dtype=np.float64, where=present) / np.maximum(present.sum(axis=0), 1)
        if tfidf:
            from sklearn.feature_extraction.text import TfidfTransformer

            self.sparse = True
            self.shape = [math.prod(self.shape)]
            counts = self.transform(features, np.dtype(np.float64))
            # The logarithm is for counts. A file that holds weights already would go negative under it.
            self.sublinear = bool(counts.data.min(initial=1) >= 1)
            self.idf = TfidfTransformer().fit(counts).idf_
        elif standardize and self.sparse:
            self.sparse_scaling = SparseScaling.learn(features)
        elif standardize:
            values = self.transform(features, np.dtype(np.float64))
            axis = 0 if len(self.shape) == 1 else None  # an image's pixels share one scale
            shift = values.mean(axis)
            scale = values.std(axis)
            scale = np.where(scale > 1e-12 * np.abs(shift), scale, 1)  # a constant column is only shifted
            scaled = self.columns.numeric_features() if self.columns else True
            self.shift = np.where(scaled, shift, 0)
            self.scale = np.where(scaled, scale, 1)

    def transform(self, features: Any, dtype: np.dtype) -> Any:
        """Returns raw features as the model takes them."""
        if scipy.sparse.issparse(features) and self.sparse:
            return self._transform_sparse(features, dtype)
        values = features.toarray() if scipy.sparse.issparse(features) else features
        values = values.astype(np.float64, order="C").reshape(len(values), *self.shape)
        if self.fill is not None:
            np.copyto(values, self.fill.reshape(self.shape), where=np.isnan(values))
        if self.sparse:
            return self._transform_sparse(scipy.sparse.csr_matrix(values), dtype)
        if self.shift is not None:
            values -= self.shift
        if self.scale is not None:
            values /= self.scale
        return values.astype(np.int64 if self.integers else dtype, copy=False)

    def _transform_sparse(self, rows: scipy.sparse.csr_matrix, dtype: np.dtype) -> scipy.sparse.csr_matrix:
        if self.sparse_scaling:
            return self.sparse_scaling.apply(rows, dtype)
        return self._weighted(rows).astype(dtype, copy=False)

    def _weighted(self, counts: scipy.sparse.csr_matrix) -> scipy.sparse.csr_matrix:
        """Returns the counts without stored zeros, and weighted by tf-idf if that was learnt."""
        if not counts.data.all():
            counts = counts.copy()
            counts.eliminate_zeros()
        if self.idf is None:
            return counts
        from sklearn.feature_extraction.text import TfidfTransformer

        tfidf = TfidfTransformer(sublinear_tf=self.sublinear)
        tfidf.idf_ = self.idf
        if counts.data.min(initial=0) < 0:
            raise UserError("dataset.weighting=tfidf is for counts, and this data has negative values. Set it to none.")
        return tfidf.transform(counts.astype(np.float64)).tocsr()

    def state_dict(self) -> dict[str, Any]:
        """Returns plain values and tensors, which a checkpoint can load without unpickling."""
        state = asdict(self)
        scaling = state["sparse_scaling"]
        if scaling:
            state["sparse_scaling"] = {name: torch.tensor(array) for name, array in scaling.items()}
        return state | {name: torch.tensor(state[name]) for name in _ARRAYS if state[name] is not None}

    @classmethod
    def from_state_dict(cls, state: dict[str, Any]) -> "Preprocessing":
        """Restores what `state_dict` gave."""
        values = state | {name: state[name].numpy() for name in _ARRAYS if state[name] is not None}
        values["hints"] = Hints(**state["hints"])
        values["columns"] = state["columns"] and Columns(**state["columns"])
        values["target_scale"] = state["target_scale"] and TargetScale(**state["target_scale"])
        scaling = state["sparse_scaling"]
        if scaling:
            values["sparse_scaling"] = SparseScaling(**{name: array.numpy() for name, array in scaling.items()})
        return cls(**values)
