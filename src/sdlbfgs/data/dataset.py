"""What every dataset gives to training."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sdlbfgs.data.files.preprocessing import Preprocessing


class Examples(NamedTuple):
    features: Any  # a NumPy array or a SciPy CSR matrix, one example a row
    targets: np.ndarray  # positions in `Dataset.classes`, or the numbers to fit

    def at(self, rows: np.ndarray) -> "Examples":
        return Examples(self.features[rows], self.targets[rows])


@dataclass
class Dataset:
    title: str
    train: Examples
    test: Examples
    classes: list[str] | None  # None for a regression
    preprocessing: Preprocessing  # how raw features became these
    description: str | None = None  # of what was read, for the user
    stream: Callable[[int], Examples] | None = None  # new examples for each pass, as many as in `train`
    start: Callable[[int], np.ndarray] | None = None  # a starting point of the given size, in place of the model's

    @property
    def size(self) -> int:
        """T, the number of training examples."""
        return len(self.train.targets)
