"""Reads JSON Lines: each line is an object, and each key a column.

Python's own parser does the work. pyarrow's refuses a column of mixed types, and does not name a damaged line.
"""

import json
import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

from sdlbfgs.data.limits import check_unpacked_size
from sdlbfgs.data.readers.contents import Cells
from sdlbfgs.data.readers.decoding import open_text
from sdlbfgs.data.readers.free_text import Row
from sdlbfgs.data.readers.grid import BYTES_A_CELL, as_cells
from sdlbfgs.data.readers.streams import unknown_format
from sdlbfgs.errors import UserError

_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)  # numbers keep their spelling


def is_json_lines(lines: list[str]) -> bool:
    """Tells whether a text begins with an object that has its first key, or its end, on the same line."""
    return re.match(r'\s*\{\s*["}]', lines[0]) is not None


def read_json_lines(file: Path, encoding: str) -> Cells:
    """Reads the keys that hold plain values. A null, or a key that a line lacks, is an empty cell."""
    keys: list[str] = []
    nested: set[str] = set()
    seen: set[str] = set()
    for count, (_, record) in enumerate(_records(file, encoding), start=1):
        if not seen.issuperset(record):
            _insert_new_keys(keys, list(record), seen)
            seen.update(record)
        nested.update(key for key, value in record.items() if isinstance(value, list | dict))
        if count % 1000 == 0:  # few keys on each line may add up to a huge table
            check_unpacked_size(BYTES_A_CELL * count * len(keys), file)
    names = [key for key in keys if key not in nested]
    if not names:
        raise unknown_format(file)
    header = (0, [_as_text(name) for name in names])
    cells = as_cells(chain([header], _rows(file, encoding, names)), len(names), file)
    cells.header = True
    cells.decimal = "point"
    if nested:
        cells.notes.append(f"left out {', '.join(map(repr, sorted(nested)[:10]))}, as lists or objects")
    return cells


def _records(file: Path, encoding: str) -> Iterator[tuple[int, dict[str, Any]]]:
    """Yields each object, after the number of its line."""
    with open_text(file, encoding) as stream:
        for number, line in enumerate(stream, start=1):
            text = line.strip(" \t\n\x1a\ufeff")  # files that were joined may each have had a byte-order mark
            if not text:
                continue
            try:
                record = _DECODER.decode(text)
            except (ValueError, RecursionError):
                record = None
            if not isinstance(record, dict):
                raise UserError(
                    f"{file}, line {number:,}: {text[:40]!r} is not one whole JSON object, as each line must be. "
                    "Mend or remove that line, or copy the file again if it is truncated."
                )
            yield number, record


def _insert_new_keys(keys: list[str], own_keys: list[str], seen: set[str]) -> None:
    """Puts each new key before the one that follows it on its line, so that a label that is last stays last."""
    position = len(keys)
    for key in reversed(own_keys):
        if key in seen:
            position = keys.index(key)
        else:
            keys.insert(position, key)


def _rows(file: Path, encoding: str, names: list[str]) -> Iterator[Row]:
    for number, record in _records(file, encoding):
        yield number, [_as_text(record.get(name)) for name in names]


def _as_text(value: str | bool | None) -> str:
    text = "" if value is None else str(value)
    return text if text.isascii() else text.encode(errors="replace").decode()  # JSON can spell half of a character
