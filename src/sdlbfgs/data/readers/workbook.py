"""Excel's xlsx, through openpyxl: the first sheet that holds a table. A formula gives its saved value."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from itertools import chain, islice
from pathlib import Path
from typing import Any

import openpyxl

from sdlbfgs.data.readers.contents import Cells
from sdlbfgs.data.readers.grid import BYTES_A_CELL, SAMPLE_LINES, Row, read_table
from sdlbfgs.data.readers.streams import check_unpacked_size, open_unpacked
from sdlbfgs.errors import UserError

LAST_ROW = 1 << 20  # of Excel


def read_workbook(file: Path) -> Cells:
    try:
        with open_unpacked(file) as stream, warnings.catch_warnings(action="ignore"):  # of styles that it lacks
            check_unpacked_size(sum(entry.file_size for entry in zipfile.ZipFile(stream).infolist()), file)
            with closing(openpyxl.load_workbook(stream, read_only=True, data_only=True)) as book:
                return _first_table([sheet for sheet in book.worksheets if sheet.sheet_state == "visible"], file)
    except UserError:
        raise
    except Exception as error:  # of many kinds, by where the damage is
        raise UserError(f"{file} is damaged or truncated. Copy or save it again.") from error


def _first_table(sheets: list[Any], file: Path) -> Cells:
    for sheet in sheets:
        types: set[type] = set()
        rows = _rows(sheet, file, types)
        sample = list(islice(rows, SAMPLE_LINES))
        used = sorted({k for _, row in sample for k, cell in enumerate(row) if cell})
        if len(used) > 1 or (used and sheet is sheets[-1]):
            width, left = used[-1] + 1, used[0]
            cells = read_table(((n, (row + [""] * (width - len(row)))[left:]) for n, row in chain(sample, rows)), file)
            cells.decimal = "point" if float in types else None  # or the numbers may be typed as text
            cells.notes += [f"read the sheet {sheet.title!r}"] * (len(sheets) > 1)
            return cells
    raise UserError(f"{file} is empty. Give a file with one example a row.")


def _rows(sheet: Any, file: Path, types: set[type]) -> Iterator[Row]:
    """Adds the types of its values to `types`."""
    sheet.reset_dimensions()  # some programs state wrong ones
    size = width = 0
    for number, values in enumerate(islice(sheet.values, LAST_ROW), start=1):
        row = ["" if value is None else str(value).strip() for value in values]
        while row and not row[-1]:
            row.pop()
        types.update(map(type, values))
        width = max(width, len(values))
        if values:
            check_unpacked_size(size := size + BYTES_A_CELL * width + sum(map(len, row)), file)
        if row:
            yield number, row
