"""Holds a table as columns of text in Arrow, which searches and parses them at the speed of memory."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Literal, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sdlbfgs.data.limits import check_fits
from sdlbfgs.errors import UserError

Row = tuple[int, list[str]]  # the number of a line, and its cells
Text: TypeAlias = pa.ChunkedArray  # one column
CELLS_AT_ONCE = 200_000
BYTES_A_CELL = 16  # a long text takes more


@dataclass
class Cells:
    """A table of trimmed text, whose header and column types are not yet known."""

    file: Path
    columns: list[Text]
    lines: np.ndarray  # of each row, in the file
    delimiter: str = ","
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    # What the format itself says.
    header: bool | None = None
    decimal: Literal["point", "comma"] | None = None
    nominal: set[int] = field(default_factory=set)  # columns of categories, even if they are written as numbers

    @property
    def height(self) -> int:
        return len(self.lines)

    @property
    def width(self) -> int:
        return len(self.columns)

    def row(self, position: int) -> list[str]:
        return [column[position].as_py() for column in self.columns]

    def rows(self, start: int, stop: int | None = None) -> "Cells":
        """Returns a view of these rows."""
        return replace(self, columns=[column[start:stop] for column in self.columns], lines=self.lines[start:stop])

    def where(self, k: int, word: str) -> np.ndarray:
        """Returns for each row whether column `k` has this word."""
        return pc.equal(self.columns[k], word).to_numpy()

    def without_rows(self, positions: Sequence[int] | np.ndarray, *notes: str) -> "Cells":
        """Returns the table without these rows, and with any notes that say so."""
        kept = np.delete(np.arange(self.height), positions)
        columns = [column.take(kept) for column in self.columns]
        return replace(self, columns=columns, lines=self.lines[kept], notes=[*self.notes, *notes])

    def above(self, below: "Cells") -> "Cells":
        """Returns the table with the rows of another one added."""
        pairs = zip(self.columns, below.columns, strict=True)
        columns = [pa.chunked_array(upper.chunks + lower.chunks, pa.large_string()) for upper, lower in pairs]
        return replace(self, columns=columns, lines=np.concatenate((self.lines, below.lines)))


def release_memory() -> None:
    """Gives back what Arrow has freed, which NumPy could not use otherwise."""
    pa.default_memory_pool().release_unused()


def as_text(cells: Iterable[str]) -> Text:
    return pa.chunked_array([pa.array(cells, pa.large_string())])


def counted(column: Text) -> Counter[str]:
    """Counts a column's values, in the order in which they first occur."""
    values, counts = pc.value_counts(column).flatten()
    return Counter(dict(zip(values.to_pylist(), counts.to_pylist(), strict=True)))


def distinct_values(column: Text) -> tuple[list[str], np.ndarray]:
    """Returns a column's distinct values, and the position of each cell among them."""
    encoded = column.combine_chunks().dictionary_encode()
    return encoded.dictionary.to_pylist(), encoded.indices.to_numpy()


def as_cells(rows: Iterator[Row], width: int, file: Path) -> Cells:
    """Gathers rows into columns of trimmed text, and refuses a row of another width."""
    chunks: list[list[pa.Array]] = [[] for _ in range(width)]
    lines = []
    while True:
        cells: list[str] = []  # one flat list, since a list for each row would burden the garbage collector
        for line, row in islice(rows, CELLS_AT_ONCE // width + 100):
            if len(row) != width and (len(row) < width or any(map(str.strip, row[width:]))):
                raise UserError(
                    f"{file}, line {line:,}: it has {len(row):,} cells, and the other rows have {width:,}. "
                    "Mend or remove that line, or copy the file again if it is truncated."
                )
            cells += row[:width]
            lines.append(line)
        if not cells:
            break
        check_fits(BYTES_A_CELL * width * len(lines), file)
        for k, column in enumerate(chunks):
            column += pc.utf8_trim_whitespace(as_text(cells[k::width])).chunks
    columns = [pa.chunked_array(column, pa.large_string()) for column in chunks]
    return Cells(file, columns, np.array(lines, dtype=np.int64))
