"""Tells whether labels are regression targets, and takes such targets to and from the model's scale."""

import math
from dataclasses import dataclass

import numpy as np

from sdlbfgs.data.files.numbers import is_numbering, parse_column
from sdlbfgs.data.readers.cells import as_text
from sdlbfgs.data.readers.contents import LARGEST_VALUE, Matrix
from sdlbfgs.errors import UserError

ALWAYS_CLASSES = 5  # so many different numbers, or fewer, are classes
USUALLY_CLASSES = 20  # and so many whole numbers, unless most rows have their own


def parse_labels(matrix: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """Returns the labels' values, and which of them are numbers."""
    assert matrix.labels is not None
    return parse_column(as_text(matrix.labels.tolist()), matrix.decimal)


def why_regression(values: np.ndarray, is_number: np.ndarray) -> str | None:
    """Returns why labels with these values are regression targets, or None if they are classes."""
    distinct = np.unique(values[is_number])
    if is_number.mean() < 0.95 or len(distinct) <= ALWAYS_CLASSES:
        return None
    if (distinct != distinct.round()).any():
        return "real numbers"
    # Many classes are numbered from 0 or 1 without a gap, and each has some rows.
    if 2 * len(distinct) > len(values) or (len(distinct) > USUALLY_CLASSES and not is_numbering(distinct)):
        return f"{len(distinct):,} different whole numbers"
    return None


def read_targets(matrix: Matrix) -> np.ndarray:
    """Returns the labels as numbers, and refuses one that is no finite number."""
    assert matrix.labels is not None
    values, is_number = parse_labels(matrix)
    faults = np.flatnonzero(~is_number | ~(np.abs(values) <= LARGEST_VALUE))
    if len(faults):
        raise UserError(
            f"{matrix.place(faults[0])}: the target {matrix.labels[faults[0]][:40]!r} is not a finite number. Mend it, "
            "or set dataset.task=classification."
        )
    return values


@dataclass
class TargetScale:
    """The shift and the scale that give the training targets a mean of 0 and a variance of 1."""

    mean: float
    spread: float

    @classmethod
    def learn(cls, values: np.ndarray, source: str) -> "TargetScale":
        if values.min() == values.max():
            raise UserError(f"{source} is {values[0]:g} in every training row. Add other rows, or set dataset.label.")
        return cls(float(values.mean()), float(values.std()))

    def encode(self, values: np.ndarray) -> np.ndarray:
        return (values - self.mean) / self.spread

    def decode(self, outputs: np.ndarray) -> np.ndarray:
        return outputs.astype(np.float64) * self.spread + self.mean


def r_squared(squared_error: float, total: float, total_of_squares: float, count: int) -> float:
    """Returns R^2 from sums over the rows, of the errors and of the targets. It is NaN if the targets do not vary."""
    spread = total_of_squares - total**2 / count
    return 1 - squared_error / spread if spread > 1e-12 * total_of_squares else math.nan
