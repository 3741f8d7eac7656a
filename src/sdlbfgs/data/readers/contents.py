"""What readers give, and what they can be told."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np

LARGEST_VALUE = 1e38  # float32 holds little more


@dataclass
class Hints:
    """Answers for a file that can be read in two ways. `None` leaves the answer to the file."""

    label: str | None = None
    header: bool | None = None
    decimal: Literal["point", "comma"] | None = None
    encoding: str | None = None
    first_index: int | None = None


@dataclass
class Cells:
    """A table of trimmed text, whose header and column types are not yet known."""

    file: Path
    text: np.ndarray
    lines: np.ndarray  # of each row, in the file
    delimiter: str = ","
    notes: list[str] = field(default_factory=list)


@dataclass
class Matrix:
    """Numbers, one example a row, dense or in CSR form."""

    file: Path
    features: Any
    labels: np.ndarray | None  # as text
    label_source: str = ""
    lines: np.ndarray | None = None  # of each row, in a text file
    split: tuple[np.ndarray, np.ndarray] | None = None  # the file's own training and test rows
    first_index: int | None = None  # of a file that lists indices, and so has no width of its own
    notes: list[str] = field(default_factory=list)

    def place(self, row: int) -> str:
        return f"{self.file}, " + (f"row {row + 1:,}" if self.lines is None else f"line {self.lines[row]:,}")
