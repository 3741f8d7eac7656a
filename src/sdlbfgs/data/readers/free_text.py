"""Tells the lines of text that stand above a table, or above one of its sections, from the table's own rows.

A row that could be an example is never taken for text. Where there is doubt the line stays, and an error names it.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from statistics import mode

from sdlbfgs.data.readers.cells import Row
from sdlbfgs.data.readers.contents import MISSING

LAST_ROWS = 8  # of a sample, which show what an example looks like. A table may be shorter than the text above it.
MOST_LINES = 1000  # of text in one place
_NUMBER = re.compile(r"[-+]?[.,]?\d[-+\d.,eE]*")


def has_number(row: list[str]) -> bool:
    """Tells whether any cell looks like a plain number."""
    return any(map(_is_number, row))


def is_title(row: list[str], width: int) -> bool:
    """Tells whether a row has words in its first few cells, and nothing in the rest."""
    is_short = _extent(row) <= width / 2 or (row[0].startswith("#") and len(row) != width)
    return is_short and re.fullmatch(r"[-+\d.,eE\s]*", row[0]) is None


@dataclass
class _Shape:
    """What the examples of a table look like."""

    width: int  # up to the last column that is in use
    numeric: list[int]  # the columns of numbers

    @classmethod
    def of(cls, rows: list[list[str]]) -> "_Shape":
        """Returns the shape that most of these rows have."""
        length = mode(map(len, rows))
        alike = [row for row in rows if len(row) == length]
        width = max(map(_extent, alike))
        numeric = [k for k in range(width) if 2 * sum(_is_number(row[k]) for row in alike) > len(alike)]
        return cls(width, numeric)

    def is_as_wide(self, row: list[str]) -> bool:
        """Tells whether a row has a cell in each column, and nothing beyond them."""
        return _extent(row) <= self.width <= len(row)

    def is_example(self, row: list[str]) -> bool:
        """Tells whether a row fills the last column, and has numbers and no words in the columns of numbers."""
        if _extent(row) != self.width:
            return False
        return not self.numeric or (has_number([row[k] for k in self.numeric]) and not self._count_words(row))

    def is_header(self, row: list[str], below: list[list[str]]) -> bool:
        """Tells whether a row has words above the numbers, and shares no value with the rows below."""
        if _extent(row) != self.width or 2 * self._count_words(row) < len(self.numeric):
            return False
        alike = (other for other in below if any(a == b and a.strip() for a, b in zip(row, other, strict=False)))
        return not any(other != row and self.is_example(other) for other in alike)

    def _count_words(self, row: list[str]) -> int:
        return sum(not _is_number(row[k]) and row[k].strip() not in MISSING for k in self.numeric)


def count_rows_of_text(sample: list[Row]) -> int:
    """Returns how many of a file's first rows are free text above its table."""
    rows = [row for _, row in sample]
    if len(rows) < 3:
        return 0
    shape = _Shape.of(rows[-LAST_ROWS:])
    first_example = next((k for k, row in enumerate(rows) if shape.is_example(row)), 0)
    if shape.width < 2 or not first_example:
        return 0
    top = first_example
    while top and shape.is_as_wide(rows[top - 1]):
        top -= 1
    header = _find_header(sample, range(top, first_example + 1), shape)
    first = next((k for k, row in enumerate(rows) if not is_title(row, shape.width)), 0)
    if header is None:
        count = _above_headless_table(sample, first, top, shape)
    elif first == header - 1 and shape.is_as_wide(rows[first]) and _may_be_names(rows[first], shape.width):
        count = first  # what was found is a row of units
    else:
        count = header
    is_one_table = sum(map(shape.is_as_wide, rows[count:])) >= 0.8 * len(rows[count:])
    return count if is_one_table and not _holds_a_table(rows[:count], shape) else 0


def _find_header(sample: list[Row], candidates: range, shape: _Shape) -> int | None:
    """Returns the first candidate that looks like a header, and that no blank line parts from a later one."""
    lines = [line for line, _ in sample]
    rows = [row for _, row in sample]
    spacing = mode(lines[k + 1] - lines[k] for k in range(len(lines) - 1)[-LAST_ROWS:])
    header = None
    for k in candidates:
        follows_a_gap = k > 0 and lines[k] - lines[k - 1] > spacing
        if (header is None or follows_a_gap) and shape.is_header(rows[k], rows[k + 1 :]):
            header = k
    return header


def _above_headless_table(sample: list[Row], first: int, top: int, shape: _Shape) -> int:
    """Returns how many of the rows before `top` are text. `first` is the first row that is no title.

    A faulty header or a damaged row right above the table is not counted, so that an error names it.
    """
    rows = [row for _, row in sample]
    if top - 2 <= first < top and _may_be_names(rows[first], shape.width):
        return first
    while top and _may_be_damaged(rows[top - 1]) and sample[top][0] == sample[top - 1][0] + 1:
        top -= 1
    return top


def _may_be_names(row: list[str], width: int) -> bool:
    is_prose = any(len(cell.split()) > 3 or cell.strip().endswith((".", ":")) for cell in row)
    return len(row) > 1 and abs(len(row) - width) <= 1 and not is_prose


def _may_be_damaged(row: list[str]) -> bool:
    return 2 * sum(map(_is_number, row)) >= _extent(row) and not _names_a_value(row)


def _holds_a_table(rows: list[list[str]], shape: _Shape) -> bool:
    """Tells whether three rows in a run have numbers and are of one width, unless they are pairs of key and value."""

    def width_of_data(row: list[str]) -> int:
        return _extent(row) if has_number(row) and not _names_a_value(row) else 0

    runs = groupby(rows, width_of_data)
    return any(width >= min(3, shape.width) and len(list(run)) >= 3 for width, run in runs)


def without_section_text(
    rows: Iterator[Row], header: list[str], example: list[str], skipped: list[int]
) -> Iterator[Row]:
    """Yields the rows, except for text of another width above a repeat of the header. Its lines go into `skipped`."""
    width = len(header)
    held: list[Row] = []
    for line, row in rows:
        is_ragged = len(row) != width and not _extent(row) <= width <= len(row)
        if not held and not is_ragged:
            yield line, row
            continue
        if is_repeat(row, header):
            skipped += [number for number, _ in held]
        elif len(held) < MOST_LINES and _is_unlike(row, example, is_ragged):
            held.append((line, row))
            continue
        else:
            yield from held
        held = []
        yield line, row
    yield from held


def is_repeat(row: list[str], header: list[str]) -> bool:
    """Tells whether a row repeats the header. Where files were joined, it may begin with a byte-order mark."""

    def names(cells: list[str]) -> list[str]:
        return [cell.strip('\ufeff" ') for cell in cells[: _extent(cells)]]

    return names(row) == names(header)


def _is_unlike(row: list[str], example: list[str], is_ragged: bool) -> bool:
    """Tells whether a row can be neither an example, nor what is left of a damaged one."""
    if _is_number(example[0]):
        starts_with_a_word = not _is_number(row[0]) and row[0].strip() not in MISSING
        return starts_with_a_word and (is_ragged or not has_number(row) or _names_a_value(row))
    if is_ragged:
        return not has_number(row) or _names_a_value(row)
    return has_number(example) and not has_number(row) and not any(cell.strip() in MISSING for cell in row)


def _names_a_value(row: list[str]) -> bool:
    """Tells whether a row is like `Rows: 40` or `b = 1`."""
    return any(cell.strip().endswith((":", "=")) for cell in row)


def _is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.strip()) is not None


def _extent(row: list[str]) -> int:
    """Returns the number of cells up to the last that is filled."""
    return next((k for k in range(len(row), 0, -1) if row[k - 1].strip()), 0)
