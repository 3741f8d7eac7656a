"""Reads the rows of a CSV file with pyarrow, if each is one line with the same number of delimiters."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from sdlbfgs.data.limits import check_fits
from sdlbfgs.data.readers.cells import BYTES_A_CELL, Cells, Text
from sdlbfgs.data.readers.decoding import open_text
from sdlbfgs.data.readers.dialect import Dialect

CHARACTERS_A_COLUMN = 1 << 16  # in one block, so that a wide table does not fall into tiny pieces


def read_regular(file: Path, encoding: str, dialect: Dialect, first_line: int, width: int) -> Cells | None:
    """Returns the rows from this line on, or None if they are not regular.

    The parser is not told of the quotes, since one that is never closed would make it swallow rows in silence.
    """
    if dialect.delimiter == " " or not dialect.delimiter.isascii():
        return None
    tables = []
    line_count = 0
    for block in _blocks(file, encoding, first_line, CHARACTERS_A_COLUMN * width):
        line_count += block.count("\n")
        check_fits(BYTES_A_CELL * width * line_count, file)
        try:
            table = _parsed(block, dialect.delimiter, width)
        except pa.ArrowInvalid:
            return None
        columns = [_unquoted(pc.utf8_trim_whitespace(column), dialect.quote) for column in table.columns]
        if any(column is None for column in columns):
            return None
        tables.append(pa.table(columns, table.schema.names))
    whole = pa.concat_tables(tables)
    return _without_empty_rows(Cells(file, whole.columns, first_line + np.arange(len(whole))))


def _blocks(file: Path, encoding: str, first_line: int, size: int) -> Iterator[str]:
    """Yields the text in blocks of whole lines."""
    with open_text(file, encoding) as stream:
        list(islice(stream, first_line - 1))
        while block := (stream.read(size) + stream.readline()).rstrip("\x1a"):
            yield block


def _parsed(block: str, delimiter: str, width: int) -> pa.Table:
    buffer = pa.BufferOutputStream()  # Arrow's own memory, so that none of its threads has to call Python
    size = buffer.write(block.encode())
    names = [str(k) for k in range(width)]
    return csv.read_csv(
        buffer.getvalue(),
        csv.ReadOptions(column_names=names, use_threads=False, block_size=min(size, 1 << 30)),
        csv.ParseOptions(delimiter=delimiter, quote_char=False, ignore_empty_lines=False),
        csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string()), check_utf8=False),
    )


def _without_empty_rows(cells: Cells) -> Cells:
    empty = np.arange(cells.height)
    for k in range(cells.width):
        empty = empty[cells.where(k, "")[empty]]
        if not len(empty):
            return cells
    return cells.without_rows(empty)


def _unquoted(column: Text, quote: str) -> Text | None:
    """Returns the cells without their quotes, or None if a cell opens one that it does not close."""
    is_quoted = pc.starts_with(column, quote)
    if not pc.any(is_quoted).as_py():
        return column
    is_closed = pc.match_substring_regex(column, f"^{quote}([^{quote}]|{quote}{quote})*{quote}$")
    if not is_closed.equals(is_quoted):
        return None
    inside = pc.replace_substring(pc.utf8_slice_codeunits(column, 1, -1), 2 * quote, quote)
    return pc.if_else(is_quoted, pc.utf8_trim_whitespace(inside), column)
