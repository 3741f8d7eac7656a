"""Generates the data of the paper's section 5.1: sparse uniform rows, labelled by a random hyperplane."""

from typing import Annotated, Literal

import numpy as np
import scipy.sparse
from pydantic import Field, PositiveInt

from sdlbfgs.data.dataset import Dataset, Examples
from sdlbfgs.data.files.preprocessing import Preprocessing
from sdlbfgs.errors import UserError

MAX_VALUES = 500_000_000
_STARTS = {"zero": ", from zero", "paper": ", from the paper's start"}
_PLANE, _START, _TRAIN, _TEST, _STREAM = range(100, 105)  # independent random streams of one seed


def load(
    seed: int,
    features: Annotated[int, Field(gt=0, le=100_000_000)],
    density: Annotated[float, Field(gt=0, le=1)],
    train_size: PositiveInt,
    test_size: PositiveInt,
    stream: bool,
    start: Literal["zero", "paper"],
) -> Dataset:
    """Loads `dataset=synthetic`. With `stream`, each pass has new examples."""
    per_row = max(1, round(density * features))
    values = per_row * (train_size + test_size)
    if values > MAX_VALUES:
        raise UserError(f"The data would hold {values:,} values, and the limit is {MAX_VALUES:,}. Ask for fewer.")
    plane = np.random.default_rng([seed, _PLANE]).uniform(-1, 1, features)

    def draw(count: int, *key: int) -> Examples:
        rng = np.random.default_rng([seed, *key])
        columns = _distinct_columns(rng, count, per_row, features).ravel()
        offsets = np.arange(count + 1) * per_row
        rows = scipy.sparse.csr_matrix((rng.random(columns.size), columns, offsets), shape=(count, features))
        return Examples(rows, (rows @ plane > 0).astype(np.int64))

    return Dataset(
        title=("Synthetic stream" if stream else "Synthetic") + _STARTS[start],
        train=draw(train_size, _TRAIN),
        test=draw(test_size, _TEST),
        classes=["-1", "1"],
        preprocessing=Preprocessing([features], sparse=True),
        stream=(lambda number: draw(train_size, _STREAM, number)) if stream else None,
        start=(lambda size: 5 * np.random.default_rng([seed, _START]).random(size)) if start == "paper" else None,
    )


def _distinct_columns(rng: np.random.Generator, count: int, per_row: int, width: int) -> np.ndarray:
    """Returns, for each of `count` rows, `per_row` different columns in rising order."""
    if 4 * per_row > width:  # repeats would be too common to draw again
        return np.sort(rng.random((count, width)).argsort()[:, :per_row])
    columns = rng.integers(width, size=(count, per_row), dtype=np.int32)
    while True:
        columns.sort()
        repeats = columns[:, 1:] == columns[:, :-1]
        if not repeats.any():
            return columns
        columns[:, 1:][repeats] = rng.integers(width, size=repeats.sum())
