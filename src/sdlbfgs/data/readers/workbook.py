"""Reads the first sheet of an Excel workbook that holds a table. A formula gives its saved value.

calamine is many times as fast as openpyxl. But it holds a whole sheet as one rectangle, with a copy of each text, and
reads an error as an empty cell. So openpyxl still reads the xlsx files where that would matter.
"""

import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress
from datetime import date, datetime
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any

import openpyxl
from openpyxl.utils import column_index_from_string

from sdlbfgs.data.limits import check_unpacked_size
from sdlbfgs.data.readers.contents import Cells
from sdlbfgs.data.readers.free_text import Row, count_rows_of_text
from sdlbfgs.data.readers.grid import BYTES_A_CELL, SAMPLE_LINES, read_table
from sdlbfgs.data.readers.streams import BLOCK, missing_library, open_unpacked
from sdlbfgs.errors import UserError

LAST_ROW = 1 << 20  # of Excel
LONGEST_TEXT = 500  # bytes, that calamine may copy into every cell
LONGEST_TAG = 500
Sheet = tuple[str, Iterable[Sequence[Any]]]  # its title, and its rows of values


def read_workbook(file: Path, rules: int) -> Cells:
    """Reads an xlsx file."""
    try:
        with open_unpacked(file) as stream, warnings.catch_warnings(action="ignore"):  # openpyxl warns of styles
            check_unpacked_size(sum(entry.file_size for entry in zipfile.ZipFile(stream).infolist()), file)
            with suppress(ImportError):  # openpyxl alone is enough, if slower
                if rules > 2 and _is_plain(zipfile.ZipFile(stream)):
                    return _first_table(_by_calamine(stream), file, rules)
            with closing(openpyxl.load_workbook(stream, read_only=True, data_only=True)) as book:
                sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
                for sheet in sheets:
                    sheet.reset_dimensions()  # some programs state wrong ones
                return _first_table([(sheet.title, sheet.values) for sheet in sheets], file, rules)
    except UserError:
        raise
    except Exception as error:  # of many kinds, by where the damage is
        raise UserError(f"{file} is damaged or truncated. Copy or save it again.") from error


def read_xls(file: Path, rules: int) -> Cells:
    """Reads a workbook of Excel 97 to 2003."""
    try:
        with open_unpacked(file) as stream:
            return _first_table(_by_calamine(stream), file, rules)
    except ImportError as error:
        raise missing_library(file, error) from error
    except (UserError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic of calamine is no `Exception`
        raise UserError(
            f"{file} is damaged, truncated or encrypted, or is not a workbook. Save it again, with no password."
        ) from error


def _is_plain(archive: zipfile.ZipFile) -> bool:
    """Tells whether calamine may read a workbook: its sheets are densely filled, with no errors or long texts."""
    for name in archive.namelist():
        is_suitable = _has_short_texts if "sharedstrings" in name.lower() else _has_plain_cells
        with archive.open(name) as xml:
            if not is_suitable(xml):
                return False
    return True


def _has_short_texts(xml: IO[bytes]) -> bool:
    block = xml.read(BLOCK).partition(b"<sst")[2].partition(b">")[2]  # what follows the table's opening tag
    rest = b""
    while block:
        *texts, rest = (rest + block).split(b"</si>")
        if max(map(len, (*texts, rest))) > LONGEST_TEXT:
            return False
        block = xml.read(BLOCK)
    return True


def _has_plain_cells(xml: IO[bytes]) -> bool:
    """Tells whether a sheet is densely filled, with no error cells and an address in each cell.

    A part that is no sheet counts as plain.
    """
    is_sheet = False
    is_odd = False
    cell_count = 0
    width = height = 0
    while block := xml.read(BLOCK):
        block += b"".join(islice(iter(partial(xml.read, 1), b">"), LONGEST_TAG)) + b">"  # so that no tag is cut
        columns = re.findall(rb'<c r="([A-Z]{1,3})\d', block)
        rows = re.findall(rb'<c r="[A-Z]{1,3}(\d+)"', block)
        width = max([width, *(column_index_from_string(letters.decode()) for letters in set(columns))])
        height = max([height, *map(int, set(rows))])
        cell_count += len(rows)
        is_sheet |= b"sheetData" in block
        is_odd |= b't="e"' in block or len(rows) != len(re.findall(rb"[<:]c[\s>/]", block))
    return not is_sheet or (not is_odd and width * height <= 4 * cell_count)


def _by_calamine(stream: IO[bytes]) -> list[Sheet]:
    """Returns the visible worksheets. Each is read when its rows are asked for."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    def as_in_openpyxl(value: Any) -> Any:
        if type(value) is float and value.is_integer() and abs(value) < 1e16:
            return int(value)
        return datetime(*value.timetuple()[:3]) if type(value) is date else value

    def rows(name: str) -> Iterator[list[Any]]:
        sheet = book.get_sheet_by_name(name)
        if not sheet.height:  # older versions of calamine panic on the rows of an empty sheet
            return
        for row in sheet.iter_rows():
            yield list(map(as_in_openpyxl, row))

    stream.seek(0)
    book = CalamineWorkbook.from_filelike(stream)
    shown = (SheetTypeEnum.WorkSheet, SheetVisibleEnum.Visible)
    return [(each.name, rows(each.name)) for each in book.sheets_metadata if (each.typ, each.visible) == shown]


def _first_table(sheets: list[Sheet], file: Path, rules: int) -> Cells:
    """Reads the first sheet that has two columns or more, or else the last sheet."""
    for number, (title, values) in enumerate(sheets, start=1):
        types: set[type] = set()
        rows = _rows(values, file, types)
        sample = list(islice(rows, SAMPLE_LINES))
        rows_of_text = _count_rows_of_text(sample) if rules > 3 else 0
        sample = sample[rows_of_text:]
        used = {k for _, row in sample for k, cell in enumerate(row) if cell}
        if not used or (len(used) == 1 and number < len(sheets)):
            continue
        margin = min(used)
        width = max(used) + 1
        padded = ((line, _padded(row, width)[margin:]) for line, row in chain(sample, rows))
        cells = read_table(padded, file, rules)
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


def _rows(sheet: Iterable[Sequence[Any]], file: Path, types: set[type]) -> Iterator[Row]:
    """Yields a sheet's filled rows as text, and adds the types of their values to `types`."""
    size = 0
    width = 0
    for number, values in enumerate(islice(sheet, LAST_ROW), start=1):
        row = ["" if value is None else str(value).strip() for value in values]
        while row and not row[-1]:
            row.pop()
        types.update(map(type, values))
        width = max(width, len(values))
        if values:
            size += BYTES_A_CELL * width + sum(map(len, row))
            check_unpacked_size(size, file)
        if row:
            yield number, row
