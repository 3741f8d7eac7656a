"""Reads JSON Lines: each line is an object, and each key a column. The key `b` of an object under `a` gives `a.b`.

Python's own parser does the work. pyarrow's refuses a column of mixed types, and does not name a damaged line.
"""

import json
import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

from sdlbfgs.data.limits import check_unpacked_size
from sdlbfgs.data.readers.cells import BYTES_A_CELL, Cells, Row, as_cells
from sdlbfgs.data.readers.decoding import open_text
from sdlbfgs.data.readers.streams import unknown_format
from sdlbfgs.errors import UserError

_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)  # numbers keep their spelling


def is_json_lines(lines: list[str]) -> bool:
    """Tells whether a text begins with an object, or most of its lines are objects."""
    are_objects = [re.fullmatch(r'\s*\{\s*".*\},?\s*', line) is not None for line in lines]
    return re.match(r'\s*\{\s*["}]', lines[0]) is not None or 2 * sum(are_objects) > len(lines)


def read_json_lines(file: Path, encoding: str) -> Cells:
    """Reads the keys that hold plain values. A null, or a key that a line lacks, is an empty cell."""
    keys: list[str] = []
    inner: set[str] = set()
    with_lists: set[str] = set()
    with_objects: set[str] = set()
    seen: set[str] = set()
    for count, (_, outer, record) in enumerate(_records(file, encoding), start=1):
        if not seen.issuperset(record):
            inner.update(record.keys() - seen - outer.keys())
            _insert_new_keys(keys, list(record), seen)
            seen.update(record)
        for key, value in record.items():
            if isinstance(value, list | dict):
                (with_lists if isinstance(value, list) else with_objects).add(key)
        if count % 1000 == 0:  # few keys on each line may add up to a huge table
            check_unpacked_size(BYTES_A_CELL * count * len(keys), file)
    names = [key for key in keys if key not in with_lists and key not in with_objects]
    names.sort(key=lambda name: name not in inner)  # so that the line's own last key stays the default label
    if not names:
        raise unknown_format(file)
    header = (0, [_as_text(name) for name in names])
    cells = as_cells(chain([header], _rows(file, encoding, names)), len(names), file)
    cells.header = True
    cells.decimal = "point"
    if with_lists:
        cells.notes.append(f"left out {', '.join(map(repr, sorted(with_lists)[:10]))}, as lists")
    if with_objects:
        cells.notes.append(f"read the objects under {', '.join(map(repr, sorted(with_objects)[:10]))} by their keys")
    return cells


def _records(file: Path, encoding: str) -> Iterator[tuple[int, dict[str, Any], dict[str, Any]]]:
    """Yields the number of each line, its object, and that object flattened."""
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
            yield number, record, _flattened(record, f"{file}, line {number:,}") if "{" in text[1:] else record


def _flattened(record: dict[str, Any], place: str) -> dict[str, Any]:
    """Returns the keys of the object and of all objects in it, in the order in which they are written."""
    flat = {}
    waiting = list(reversed(record.items()))
    while waiting:
        key, value = waiting.pop()
        if key in flat:
            raise UserError(f"{place}: two keys give the column {key[:40]!r}. Rename one.")
        flat[key] = value
        if isinstance(value, dict):
            waiting += [(f"{key}.{name}", each) for name, each in reversed(value.items())]
    return flat


def _insert_new_keys(keys: list[str], own_keys: list[str], seen: set[str]) -> None:
    """Puts each new key before the one that follows it on its line, so that a label that is last stays last."""
    position = len(keys)
    for key in reversed(own_keys):
        if key in seen:
            position = keys.index(key)
        else:
            keys.insert(position, key)


def _rows(file: Path, encoding: str, names: list[str]) -> Iterator[Row]:
    for number, _, record in _records(file, encoding):
        yield number, [_as_text(record.get(name)) for name in names]


def _as_text(value: str | bool | None) -> str:
    text = "" if value is None else str(value)
    return text if text.isascii() else text.encode(errors="replace").decode()  # JSON can spell half of a character
