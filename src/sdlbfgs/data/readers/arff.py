"""Weka's ARFF, dense or sparse. SciPy's reader takes neither text attributes nor sparse rows."""

import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from sdlbfgs.data.readers.contents import Cells
from sdlbfgs.data.readers.decoding import open_text
from sdlbfgs.data.readers.free_text import Row
from sdlbfgs.data.readers.grid import BYTES_A_CELL, as_cells
from sdlbfgs.data.readers.streams import check_unpacked_size
from sdlbfgs.errors import UserError

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(.+)", re.IGNORECASE)
_VALUE = re.compile(rf"(?:^|[,\t])( *(?:\d+ +)?(?:{_QUOTED}) *|[^,\t]*)")


def is_arff(lines: list[str]) -> bool:
    first = next((line for line in lines if not line.lstrip().startswith("%")), "")
    return first.lstrip().lower().startswith("@relation")


def read_arff(file: Path, encoding: str) -> Cells:
    with open_text(file, encoding) as stream:
        stripped = ((number, line.strip(" \t\n\x1a")) for number, line in enumerate(stream, start=1))
        lines = ((number, line) for number, line in stripped if line and not line.startswith("%"))
        names: list[str] = []
        omitted, nominal = [], set()
        for number, line in lines:
            if line.lower().startswith("@data") and names:
                break
            if (attribute := _ATTRIBUTE.fullmatch(line)) and not attribute[2].lower().startswith("relational"):
                if listed := attribute[2].startswith("{"):
                    nominal.add(len(names))
                names.append(_unquoted(attribute[1]))
                omitted.append(_unquoted(_values(attribute[2].strip("{}"))[0]) if listed else "0")
            elif not line.lower().startswith(("@relation", "@inputs", "@output")):
                raise UserError(f"{file}, line {number:,}: this is no plain @attribute. Mend or remove it.")
        else:
            raise UserError(f"{file} has no @data line. Copy it again if it is truncated.")
        cells = as_cells(chain([(number, names)], _rows(lines, omitted, file)), len(names), file)
    cells.header, cells.decimal, cells.nominal = True, "point", nominal
    return cells


def _rows(lines: Iterator[tuple[int, str]], omitted: list[str], file: Path) -> Iterator[Row]:
    """`omitted` has the value of each attribute that a sparse row leaves out."""
    filled_in = 0
    for number, line in lines:
        if not line.startswith("{"):
            quoted = "'" in line or '"' in line or "\t" in line
            yield number, list(map(_unquoted, _values(line))) if quoted else line.split(",")
            continue
        check_unpacked_size(filled_in := filled_in + BYTES_A_CELL * len(omitted), file)
        row = list(omitted)
        for entry in filter(str.strip, _values(line[1:].removesuffix("}"))):
            index, _, value = entry.strip().partition(" ")
            if not (line.endswith("}") and value and index.isdecimal() and int(index[:12]) < len(row)):
                raise UserError(f"{file}, line {number:,}: {entry[:40]!r} is not an index and a value. Mend that line.")
            row[int(index)] = _unquoted(value)
        yield number, row


def _values(text: str) -> list[str]:
    return _VALUE.findall(re.sub(r",\t+|\t+,", ",", text))


def _unquoted(text: str) -> str:
    text = text.strip()
    return re.sub(r"\\(.)", r"\1", text[1:-1]) if re.fullmatch(_QUOTED, text) else text
