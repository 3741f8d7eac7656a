"""Turns rows of text into a table's cells, without the titles and the counts above the table."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

from sdlbfgs.data.readers.cells import Cells, Row, as_cells
from sdlbfgs.data.readers.free_text import has_number, is_title, without_section_text
from sdlbfgs.errors import UserError

SAMPLE_LINES = 200


def usual_width(rows: list[Row]) -> int:
    """Returns the commonest number of cells in a row, or the greater of two that are as common."""
    counts = Counter(len(row) for _, row in rows)
    return max(counts, key=lambda width: (counts[width], width), default=0)


class Head:
    """The first row of a table that is no title. It may be a header, an example or a line of counts."""

    def __init__(self, rows: Iterator[Row], file: Path) -> None:
        """Takes a sample from the rows."""
        sample = list(islice(rows, SAMPLE_LINES))
        if not sample:
            raise UserError(f"{file} is empty. Give a file with one example a row.")
        self.width = usual_width(sample)
        titles = next((number for number, (_, row) in enumerate(sample) if not is_title(row, self.width)), 0)
        (self.line, self.cells), *self.below = sample[titles:]
        self.notes = [f"skipped a title above line {self.line}"] if titles else []
        self._is_header = None
        is_one_short = len(self.cells) == self.width - 1
        if is_one_short and not any(row[-1] for _, row in self.below):
            self.cells.append("")  # the rows end in a delimiter, and the header does not
        elif is_one_short and not has_number(self.cells) and _are_row_names([row[0] for _, row in self.below]):
            self.cells.insert(0, "")
            self.notes.append("the header is one short, so column 1 has row names, as R writes them")
            self._is_header = True

    def above(self, body: Cells) -> Cells:
        """Returns the whole table, without the empty columns at its right."""
        if _is_counts(self.cells, body.height, self.width):
            cells = body
            self.notes.append(f"skipped the counts in line {self.line}")
        else:
            cells = as_cells(iter([(self.line, self.cells)]), self.width, body.file).above(body)
        while cells.width > 1 and cells.where(-1, "").all():
            cells.columns.pop()
        cells.notes = self.notes
        cells.header = self._is_header
        return cells


def read_table(rows: Iterator[Row], file: Path) -> Cells:
    """Returns the cells from the first row that is no title."""
    head = Head(rows, file)
    body: Iterator[Row] = chain(head.below, rows)
    skipped: list[int] = []
    if head.below and len(head.cells) == head.width and not has_number(head.cells):
        body = without_section_text(body, head.cells, head.below[0][1], skipped)
    cells = as_cells(body, head.width, file)
    if skipped:
        head.notes.append(f"skipped the text above a repeated header, first in line {skipped[0]:,}")
    return head.above(cells)


def _are_row_names(cells: list[str]) -> bool:
    return len(set(cells)) == len(cells) and not any(re.fullmatch(r"-?\d*[.,]\d+", cell) for cell in cells)


def _is_counts(row: list[str], rows_below: int, width: int) -> bool:
    """Tells whether a row gives the number of rows, in a short line or beside the number of columns."""
    counts = [cell.strip() for cell in row[:2]]
    if len(row) < width or (width > 3 and not any(row[2:])):
        return bool({str(rows_below), str(rows_below - 1)} & set(counts))
    is_named = len(row) > 2 and not has_number(row[2:])  # scikit-learn's files go on with the classes
    shapes = [str(rows_below), str(width - 1)], [str(rows_below), str(width)]
    return is_named and rows_below > width and counts in shapes
