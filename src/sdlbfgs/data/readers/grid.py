"""Turns rows of text into a table's cells, without the titles and the counts above the table."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

import numpy as np
from numpy.dtypes import StringDType

from sdlbfgs.data.limits import check_fits
from sdlbfgs.data.readers.contents import Cells
from sdlbfgs.data.readers.free_text import Row, has_number, is_title, without_section_text
from sdlbfgs.errors import UserError

SAMPLE_LINES = 200
CELLS_AT_ONCE = 200_000
BYTES_A_CELL = 16  # a long text takes more


def usual_width(rows: list[Row]) -> int:
    """Returns the commonest number of cells in a row, or the greater of two that are as common."""
    counts = Counter(len(row) for _, row in rows)
    return max(counts, key=lambda width: (counts[width], width), default=0)


def read_table(rows: Iterator[Row], file: Path, rules: int, skips_counts: bool = True) -> Cells:
    """Returns the cells from the first row that is no title. That row may be a header or an example."""
    sample = list(islice(rows, SAMPLE_LINES))
    if not sample:
        raise UserError(f"{file} is empty. Give a file with one example a row.")
    width = usual_width(sample)
    titles = next((number for number, (_, row) in enumerate(sample) if not is_title(row, width)), 0)
    line, head = sample[titles]
    below = [row for _, row in sample[titles + 1 :]]
    notes = [f"skipped a title above line {line}"] if titles else []
    header = None
    is_one_short = len(head) == width - 1
    if is_one_short and not any(row[-1] for row in below):
        head.append("")  # the rows end in a delimiter, and the header does not
    elif is_one_short and not has_number(head) and _are_row_names([row[0] for row in below]):
        head.insert(0, "")
        notes.append("the header is one short, so column 1 has row names, as R writes them")
        header = True
    body: Iterator[Row] = chain(sample[titles + 1 :], rows)
    skipped: list[int] = []
    if rules > 3 and below and len(head) == width and not has_number(head):
        body = without_section_text(body, head, below[0], skipped)
    rest = as_cells(body, width, file)
    if skipped:
        notes.append(f"skipped the text above a repeated header, first in line {skipped[0]:,}")
    if skips_counts and _is_counts(head, len(rest.text), width):
        cells = rest
        notes.append(f"skipped the counts in line {line}")
    else:
        cells = as_cells(iter([(line, head)]), width, file)
        cells.text = np.concatenate((cells.text, rest.text))
        cells.lines = np.concatenate((cells.lines, rest.lines))
    while cells.text.shape[1] > 1 and (cells.text[:, -1] == "").all():
        cells.text = cells.text[:, :-1]
    cells.notes = notes
    cells.header = header
    return cells


def as_cells(rows: Iterator[Row], width: int, file: Path) -> Cells:
    """Gathers rows into an array of trimmed text, and refuses a row of another width."""
    pieces = [np.empty((0, width), dtype=StringDType())]
    lines = []
    while True:
        cells: list[str] = []  # one flat list, since a list for each row would burden the garbage collector
        for line, row in islice(rows, CELLS_AT_ONCE // width + 1):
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
        pieces.append(np.strings.strip(np.array(cells, dtype=StringDType())).reshape(-1, width))
    return Cells(file, np.concatenate(pieces), np.array(lines, dtype=np.int64))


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
