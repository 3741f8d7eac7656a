"""Reads Weka's ARFF, dense or sparse. SciPy's reader takes neither text attributes nor sparse rows."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path

from sdlbfgs.data.limits import check_unpacked_size
from sdlbfgs.data.readers.cells import BYTES_A_CELL, Cells, Row, as_cells
from sdlbfgs.data.readers.decoding import open_text
from sdlbfgs.errors import UserError

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(.+)", re.IGNORECASE)
_VALUE = re.compile(rf"(?:^|[,\t])( *(?:\d+ +)?(?:{_QUOTED}) *|[^,\t]*)")


@dataclass
class _Attributes:
    """What a file's header says of its columns."""

    names: list[str] = field(default_factory=list)
    defaults: list[str] = field(default_factory=list)  # the values that a sparse row leaves out
    nominal: set[int] = field(default_factory=set)

    def add(self, name: str, kind: str) -> None:
        default = "0"
        if kind.startswith("{"):
            self.nominal.add(len(self.names))
            default = _unquoted(_values(kind.strip("{}"))[0])
        self.names.append(_unquoted(name))
        self.defaults.append(default)


def is_arff(lines: list[str]) -> bool:
    """Tells whether a text begins with `@relation`, below any comments."""
    first = next((line for line in lines if not line.lstrip().startswith("%")), "")
    return first.lstrip().lower().startswith("@relation")


def read_arff(file: Path, encoding: str) -> Cells:
    """Returns the file as a dense table, with the attributes' names as its header."""
    with open_text(file, encoding) as stream:
        stripped = ((number, line.strip(" \t\n\x1a")) for number, line in enumerate(stream, start=1))
        lines = ((number, line) for number, line in stripped if line and not line.startswith("%"))
        data_line, attributes = _read_header(lines, file)
        rows = chain([(data_line, attributes.names)], _rows(lines, attributes.defaults, file))
        cells = as_cells(rows, len(attributes.names), file)
    cells.header = True
    cells.decimal = "point"
    cells.nominal = attributes.nominal
    return cells


def _read_header(lines: Iterator[tuple[int, str]], file: Path) -> tuple[int, _Attributes]:
    """Reads up to the `@data` line. Returns that line's number, and the attributes."""
    attributes = _Attributes()
    for number, line in lines:
        if line.lower().startswith("@data") and attributes.names:
            return number, attributes
        attribute = _ATTRIBUTE.fullmatch(line)
        if attribute and not attribute[2].lower().startswith("relational"):
            attributes.add(name=attribute[1], kind=attribute[2])
        elif not line.lower().startswith(("@relation", "@inputs", "@output")):
            raise UserError(f"{file}, line {number:,}: this is no plain @attribute. Mend or remove it.")
    raise UserError(f"{file} has no @data line. Copy it again if it is truncated.")


def _rows(lines: Iterator[tuple[int, str]], defaults: list[str], file: Path) -> Iterator[Row]:
    unpacked_size = 0
    for number, line in lines:
        if line.startswith("{"):
            unpacked_size += BYTES_A_CELL * len(defaults)
            check_unpacked_size(unpacked_size, file)
            yield number, _sparse_row(line, defaults, f"{file}, line {number:,}")
        elif "'" in line or '"' in line or "\t" in line:
            yield number, [_unquoted(value) for value in _values(line)]
        else:
            yield number, line.split(",")


def _sparse_row(line: str, defaults: list[str], place: str) -> list[str]:
    row = list(defaults)
    for entry in filter(str.strip, _values(line[1:].removesuffix("}"))):
        index, _, value = entry.strip().partition(" ")
        is_index = index.isdecimal() and int(index[:12]) < len(row)
        if not (line.endswith("}") and value and is_index):
            raise UserError(f"{place}: {entry[:40]!r} is not an index and a value. Mend that line.")
        row[int(index)] = _unquoted(value)
    return row


def _values(text: str) -> list[str]:
    return _VALUE.findall(re.sub(r",\t+|\t+,", ",", text))


def _unquoted(text: str) -> str:
    text = text.strip()
    return re.sub(r"\\(.)", r"\1", text[1:-1]) if re.fullmatch(_QUOTED, text) else text
