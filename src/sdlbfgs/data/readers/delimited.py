"""CSV and TSV: finds the delimiter and the table's first row, and gives the cells as text."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path

import numpy as np
from numpy.dtypes import StringDType

from sdlbfgs.data.limits import check_fits
from sdlbfgs.data.readers.contents import Cells
from sdlbfgs.data.readers.streams import open_text
from sdlbfgs.errors import UserError

DELIMITERS = "\t;|,"  # in order of preference: a decimal comma must not pass for one
SAMPLE_LINES = 200
CELLS_AT_ONCE = 200_000
Row = tuple[int, list[str]]  # with its line


def read_delimited(file: Path, encoding: str) -> Cells:
    with open_text(file, encoding) as stream:
        sample = list(islice(stream, SAMPLE_LINES))
        if declared := re.fullmatch(r'"?sep=(.)"?\s*', sample[0]):  # Excel's way to name the delimiter
            sample[0] = "\n"
        delimiter = declared[1] if declared else _likeliest_delimiter(sample)
        rows = _rows(chain(sample, stream), delimiter, file)
        first_rows = list(islice(rows, SAMPLE_LINES))
        if not first_rows:
            raise UserError(f"{file} is empty. Give a file with one example a row.")
        width = _usual_width(first_rows)[0]
        titles = next((number for number, (_, row) in enumerate(first_rows) if not _is_title(row, width)), 0)
        if len(head := first_rows[titles][1]) == width - 1 and not any(row[-1] for _, row in first_rows[titles + 1 :]):
            head.append("")  # the rows end in a delimiter, and the header does not
        text, lines = _grid(chain(first_rows[titles:], rows), width, file)
    while text.shape[1] > 1 and (text[:, -1] == "").all():
        text = text[:, :-1]
    return Cells(file, text, lines, delimiter, [f"skipped a title above line {lines[0]}"] * bool(titles))


def _rows(lines: Iterable[str], delimiter: str, file: Path) -> Iterator[Row]:
    """Leaves out empty rows. Blanks at the ends of a line go first, or one after a closing quote would be an error."""
    trimmed = (line.strip(" \n\x1a") + "\n" for line in lines)
    if delimiter != " ":
        padded_quote = re.compile(f'(?<=[^"])" +(?={re.escape(delimiter)})')
        trimmed = (padded_quote.sub('"', line) if '" ' in line else line for line in trimmed)
    reader, line = csv.reader(trimmed, delimiter=delimiter, skipinitialspace=True, strict=True), 1
    try:
        for row in reader:
            if any(map(str.strip, row)):
                yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        raise UserError(
            f"{file}, line {line:,}: a quote is not closed, or a cell is over {csv.field_size_limit():,} characters "
            "long. Mend that line, or copy the file again if it is truncated."
        ) from error


def _usual_width(rows: list[Row]) -> tuple[int, int]:
    """The commonest width, or the greater of two that are as common, and how many rows have it."""
    return max(Counter(len(row) for _, row in rows).items(), key=lambda item: item[::-1], default=(0, 0))


def _likeliest_delimiter(sample: list[str]) -> str:
    def regular_rows(delimiter: str) -> int:
        rows: list[Row] = []
        with suppress(UserError):
            rows.extend(_rows(sample, delimiter, Path()))
        width, count = _usual_width(rows)
        return count if width > 1 else 0

    best = max(DELIMITERS, key=regular_rows)
    return best if regular_rows(best) or not regular_rows(" ") else " "


def _is_title(row: list[str], width: int) -> bool:
    """Words in the first few cells, and nothing in the rest."""
    filled = max(number for number, cell in enumerate(row, start=1) if cell.strip())
    is_short = filled <= width / 2 or (row[0].startswith("#") and len(row) != width)
    return is_short and re.fullmatch(r"[-+\d.,eE\s]*", row[0]) is None


def _grid(rows: Iterator[Row], width: int, file: Path) -> tuple[np.ndarray, np.ndarray]:
    pieces, lines = [], []
    while chunk := list(islice(rows, CELLS_AT_ONCE // width + 1)):
        for line, row in chunk:
            if len(row) < width or any(map(str.strip, row[width:])):
                raise UserError(
                    f"{file}, line {line:,}: it has {len(row):,} cells, and the other rows have {width:,}. "
                    "Mend or remove that line, or copy the file again if it is truncated."
                )
            del row[width:]
            lines.append(line)
        check_fits(16 * width * len(lines), file)
        pieces.append(np.strings.strip(np.array([row for _, row in chunk], dtype=StringDType())))
    return np.concatenate(pieces), np.array(lines)
