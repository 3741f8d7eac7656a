"""Defines the matrix that a file becomes, and the hints that its reader takes."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np

LARGEST_VALUE = 1e38  # float32 holds little more
MISSING = (  # the spellings of a missing value
    *("", "?", "-", "--", ".", "\\N"),
    *("NA", "N/A", "n/a", "na", "#N/A", "<NA>"),
    *("null", "NULL", "None"),
    *("NaN", "nan", "NAN", "-nan", "NaT"),
)


@dataclass
class Hints:
    """The answers for a file that can be read in two ways. `None` leaves an answer to the file."""

    label: str | None = None
    header: bool | None = None
    decimal: Literal["point", "comma"] | None = None
    encoding: str | None = None
    first_index: int | None = None


@dataclass
class Matrix:
    """A matrix of numbers with one example a row, dense or in CSR form, and its labels."""

    file: Path
    features: Any
    labels: np.ndarray | None  # as text
    label_source: str = ""
    lines: np.ndarray | None = None  # of each row, in a text file
    split: tuple[np.ndarray, np.ndarray] | None = None  # the file's own training and test rows
    first_index: int | None = None  # of a file that lists indices, and so has no width of its own
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    decimal: Literal["point", "comma"] = "point"  # of the labels
    nominal: bool = False  # whether the file says that the labels are classes

    def keep(self, kept: np.ndarray) -> None:
        """Drops the rows where `kept` is false."""
        assert self.labels is not None
        self.features = self.features[kept]
        self.labels = self.labels[kept]
        self.lines = None if self.lines is None else self.lines[kept]
        if self.split:
            new_positions = kept.cumsum() - 1
            train, test = (new_positions[rows[kept[rows]]] for rows in self.split)
            self.split = train, test

    def note_missing(self) -> None:
        """Adds a note on the missing numbers, if there are any."""
        missing = int(np.isnan(self.features).sum()) if isinstance(self.features, np.ndarray) else 0
        if missing:
            self.notes.append(f"{missing:,} missing numbers get their column's mean")

    def place(self, row: int) -> str:
        """Returns where a row is in the file, for a message."""
        return f"{self.file}, " + (f"row {row + 1:,}" if self.lines is None else f"line {self.lines[row]:,}")
