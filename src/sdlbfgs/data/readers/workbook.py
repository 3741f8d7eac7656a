"""Reads the first sheet of an Excel workbook that holds a table. A formula gives its saved value, an error none."""

import re
import zipfile
from collections.abc import Iterable, Iterator
from datetime import date, datetime
from itertools import chain, islice
from pathlib import Path
from typing import Any

from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from sdlbfgs.data.limits import check_unpacked_size
from sdlbfgs.data.readers.cells import BYTES_A_CELL, Cells, Row
from sdlbfgs.data.readers.free_text import count_rows_of_text
from sdlbfgs.data.readers.grid import SAMPLE_LINES, read_table
from sdlbfgs.data.readers.streams import BLOCK, open_unpacked
from sdlbfgs.errors import UserError

LONGEST_TAG = 500  # bytes
_SHOWN = SheetTypeEnum.WorkSheet, SheetVisibleEnum.Visible
_FILLED_CELL = re.compile(rb"""\sr=["']([A-Z]{1,3})(\d+)[^>]*(?<!/)>""")
_SHARED_TEXT = re.compile(rb"""\st=["']s["'][^>]*>\s*<(?:\w+:)?v>(\d+)""")


def read_workbook(file: Path) -> Cells:
    """Reads an xlsx or xls file."""
    try:
        with open_unpacked(file) as stream:
            if stream.read(2) == b"PK":
                _check_size(zipfile.ZipFile(stream), file)
            stream.seek(0)
            return _first_table(CalamineWorkbook.from_filelike(stream), file)
    except (UserError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic of calamine is no `Exception`
        raise UserError(
            f"{file} is damaged, truncated or encrypted, or is not a workbook. Save it again, with no password."
        ) from error


def _check_size(archive: zipfile.ZipFile, file: Path) -> None:
    """Refuses what calamine could not hold. It keeps a sheet as one rectangle, with a copy of each cell's text."""
    check_unpacked_size(sum(entry.file_size for entry in archive.infolist()), file)
    shared = b"".join(archive.read(name) for name in archive.namelist() if "sharedstrings" in name.lower())
    lengths = [len(text) for text in re.split(rb"<(?:\w+:)?si\b", shared)[1:]]
    for name in archive.namelist():
        columns: set[bytes] = set()
        height = copied = 0
        for xml in _blocks_of_sheet(archive, name):
            addresses = _FILLED_CELL.findall(xml)
            columns.update(letters for letters, _ in addresses)
            height = max([height, *(int(row) for _, row in addresses)])
            copied += sum(lengths[int(number)] for number in _SHARED_TEXT.findall(xml))
        width = max(map(_column_number, columns), default=0)
        remedy = f"A sheet spans {height:,} rows and {width:,} columns. Clear any stray cells, or save it as CSV."
        check_unpacked_size(BYTES_A_CELL * width * height + copied, file, remedy)


def _blocks_of_sheet(archive: zipfile.ZipFile, name: str) -> Iterator[bytes]:
    """Yields a part in blocks that overlap, so that each tag is whole in one. A part that is no sheet has none."""
    with archive.open(name) as xml:
        block = xml.read(BLOCK)
        is_sheet = b"sheetData" in block
        while is_sheet and block:
            yield block
            following = xml.read(BLOCK)
            block = following and block[-LONGEST_TAG:] + following


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters)))


def _first_table(book: CalamineWorkbook, file: Path) -> Cells:
    """Reads the first sheet that has two columns or more, or else the last sheet."""
    sheets = [each.name for each in book.sheets_metadata if (each.typ, each.visible) == _SHOWN]
    for number, title in enumerate(sheets, start=1):
        types: set[type] = set()
        rows = _rows(book.get_sheet_by_name(title).iter_rows(), types)
        sample = list(islice(rows, SAMPLE_LINES))
        rows_of_text = _count_rows_of_text(sample)
        sample = sample[rows_of_text:]
        used = {k for _, row in sample for k, cell in enumerate(row) if cell}
        if not used or (len(used) == 1 and number < len(sheets)):
            continue
        margin = min(used)
        width = max(used) + 1
        padded = ((line, _padded(row, width)[margin:]) for line, row in chain(sample, rows))
        cells = read_table(padded, file)
        cells.decimal = "point" if float in types else None  # or the numbers may be typed as text
        if rows_of_text:
            cells.notes.insert(0, f"skipped the text above line {sample[0][0]:,}")
        if len(sheets) > 1:
            cells.notes.append(f"read the sheet {title!r}")
        return cells
    raise UserError(f"{file} is empty. Give a file with one example a row.")


def _padded(row: list[str], width: int) -> list[str]:
    return row + [""] * (width - len(row))


def _count_rows_of_text(sample: list[Row]) -> int:
    width = max((len(row) for _, row in sample), default=0)
    return count_rows_of_text([(line, _padded(row, width)) for line, row in sample])


def _rows(sheet: Iterable[list[Any]], types: set[type]) -> Iterator[Row]:
    """Yields a sheet's filled rows as text, and adds the types of their values to `types`."""
    for number, cells in enumerate(sheet, start=1):
        values = list(map(_as_shown, cells))
        types.update(map(type, values))
        row = [str(value).strip() for value in values]
        while row and not row[-1]:
            row.pop()
        if row:
            yield number, row


def _as_shown(value: Any) -> Any:
    """Returns a whole number as an integer, and a date in the form of the dates that have a time."""
    if type(value) is float and value.is_integer() and abs(value) < 1e16:
        return int(value)
    return datetime(*value.timetuple()[:3]) if type(value) is date else value
