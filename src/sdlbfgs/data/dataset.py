"""Defines what every dataset gives to training."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from sdlbfgs.data.files.preprocessing import Preprocessing
from sdlbfgs.data.lazy import LazyExamples
from sdlbfgs.data.passes import OwnLoader
from sdlbfgs.data.split import split_rows
from sdlbfgs.errors import UserError


class Examples(NamedTuple):
    """Features and targets that are held in memory."""

    features: Any  # a NumPy array or a SciPy CSR matrix, one example a row
    targets: np.ndarray  # positions in `Dataset.classes`, or the numbers to fit

    @property
    def size(self) -> int:
        return len(self.targets)

    def at(self, rows: np.ndarray) -> "Examples":
        """Returns the examples in these rows."""
        return Examples(self.features[rows], self.targets[rows])

    def checksum(self, start: int) -> int:
        """Returns the CRC-32 of the examples, continued from `start`."""
        features = self.features
        arrays = (features.data, features.indices, features.indptr) if scipy.sparse.issparse(features) else (features,)
        for array in (*arrays, self.targets):
            start = zlib.crc32(np.ascontiguousarray(array).data, start)
        return start


@dataclass
class Dataset:
    """The examples of a run, in their parts, with what is known of their features and classes."""

    title: str
    train: Any  # `Examples`, `LazyExamples` or an `OwnLoader`, as each of the other two parts is
    test: Any  # None if the user's code has none
    classes: list[str] | None  # None for a regression
    preprocessing: Preprocessing  # how raw features became these
    description: str | None = None  # of what was read, for the user
    stream: Callable[[int], Examples] | None = None  # new examples for each pass, as many as in `train`
    start: Callable[[int], np.ndarray] | None = None  # a starting point of the given size, in place of the model's
    val: Any = None
    equation: dict[str, Any] | None = None  # the name and the keys of one that takes the place of labels
    evaluation_size: int | None = None  # the most examples of each part that an evaluation reads
    chunk_size: int | None = None  # the most examples in one forward pass of a full gradient
    unused: list[str] = field(default_factory=list)  # what the user's code has, and a run does not use
    own_loaders: dict[str, Any] = field(default_factory=dict)  # of each part, as the user's code gave them
    data_module: Any = None  # the user's `LightningDataModule`
    loader: OwnLoader | None = None  # from which the steps take their batches, if the run does not draw them
    held_out_rows: frozenset[int] = frozenset()  # of the training loader's dataset, that a split has set aside
    checksum: int | None = None  # if it was taken before the split
    contents: int = 0  # a checksum of all that the user's datasets hold

    @property
    def size(self) -> int:
        """The number of training examples, which the paper calls T. It is 0 for a stream that has no length."""
        return (self.loader or self.train).size

    @property
    def parts(self) -> dict[str, Any]:
        parts = {"train": self.train, "test": self.test, "val": self.val}
        return {name: part for name, part in parts.items() if part is not None}

    def add_note(self, sentence: str) -> None:
        """Adds a line to the description, unless it has that line."""
        lines = self.description.splitlines() if self.description else []
        self.description = "\n".join(dict.fromkeys([*lines, sentence]))

    def close(self) -> None:
        """Ends the workers that were kept for the next read."""
        for part in self.parts.values():
            if isinstance(part, LazyExamples):
                part.source.close()

    def with_validation(self, fraction: float, seed: int) -> "Dataset":
        """Sets this share of the training examples aside to validate, unless there is a validation set."""
        if fraction and self.val:
            self.unused.append("dataset.val_fraction (there is a validation set)")
        elif fraction:
            self.train, self.val = self.split_train(fraction, seed + 1)  # seeded apart from the test split
        return self

    def split_train(self, fraction: float, seed: int) -> tuple[Any, Any]:
        """Returns the training examples that stay, and those set aside, which are a share of each class."""
        train = self.train
        if isinstance(train, OwnLoader):
            raise UserError(
                f"No example can be set aside from {self.title}, which is a stream or has several loaders. "
                "Leave out dataset.val_fraction, and give a validation loader."
            )
        labels = train.targets if self.classes else None
        strata = labels if labels is not None and labels.ndim == 1 else np.zeros(train.size, dtype=np.int64)
        identities = train.identities(train.rows) if isinstance(train, LazyExamples) else np.arange(train.size)
        firsts = np.sort(np.unique(identities, return_index=True)[1])  # an example that is repeated stays on one side
        aside = firsts[split_rows(strata[firsts], fraction, seed)[1]]
        if not len(aside):
            raise UserError(f"{self.title} has too few examples to set some aside. Add some.")
        if isinstance(train, LazyExamples) and "train" in self.own_loaders:
            every_row = np.arange(len(train.source.collator.dataset))
            self.held_out_rows |= set(every_row[np.isin(train.identities(every_row), identities[aside])].tolist())
        return train.at(np.flatnonzero(~np.isin(identities, identities[aside]))), train.at(aside)
