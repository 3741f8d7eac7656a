"""Reads numbers as people write them: with a decimal point or comma, grouped digits, a currency or a percent sign."""

import re
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sdlbfgs.data.readers.cells import Cells, Text, distinct_values
from sdlbfgs.errors import UserError

Decimal = Literal["point", "comma"]
_SIGNS = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", "\u2019": "'"} | dict.fromkeys("$€£¥%")
)
MOST_VOTES = 5000  # of the cells with each decimal mark
_NOT_FINITE = re.compile(r"[-+]?(inf|infinity)", re.IGNORECASE)


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|\d+)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?")


_STYLES = {"point": (_pattern(".", ","), ".", ","), "comma": (_pattern(",", "."), ",", ".")}


def parse_number(text: str, decimal: Decimal) -> float | None:
    """Returns the number that a text spells, or None."""
    pattern, mark, group = _STYLES[decimal]
    text = text.translate(_SIGNS).strip()
    if pattern.fullmatch(text):
        return float(re.sub(f"[{group} ']", "", text).replace(mark, "."))
    return float(text) if _NOT_FINITE.fullmatch(text) else None


def is_number(text: str) -> bool:
    """Tells whether a text is a number with either decimal mark."""
    return parse_number(text, "point") is not None or parse_number(text, "comma") is not None


def parse_column(text: Text, decimal: Decimal) -> tuple[np.ndarray, np.ndarray]:
    """Returns the cells' values, and which of the cells are numbers. The others have the value 0."""
    # Arrow parses the plain numbers. Under a decimal comma, a point parts thousands, and so is not plain.
    plain = text if decimal == "point" else pc.replace_substring(pc.replace_substring(text, ".", "_"), ",", ".")
    try:
        plain[:100].cast(pa.float64())  # since a cast that fails is slow, and goes on to the end
        values = plain.cast(pa.float64()).to_numpy()
    except pa.ArrowInvalid:
        is_plain = pc.match_substring_regex(plain, r"^-?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$")
        values = pc.if_else(is_plain, plain, None).cast(pa.float64()).to_numpy().copy()
        others, positions = distinct_values(text.filter(pc.invert(is_plain)))
        values[np.isnan(values)] = np.array([parse_number(cell, decimal) for cell in others], np.float64)[positions]
    is_number = ~np.isnan(values)
    return np.where(is_number, values, 0), is_number


def is_numbering(distinct: np.ndarray) -> bool:
    """Tells whether these sorted whole numbers count from 0 or 1 without a gap."""
    return bool(distinct[0] in (0, 1) and distinct[-1] - distinct[0] == len(distinct) - 1)


def find_decimal(cells: Cells, fallback: Decimal | None) -> Decimal:
    """Returns the decimal mark, judged by the cells that only one of the two marks can explain."""
    if cells.decimal:
        return cells.decimal
    votes = {"point": 0, "comma": 0}
    doubtful: tuple[int, str] | None = None  # the first line with a comma that either mark explains, and its cell
    for mark in ",.":
        for line, cell in _first_cells_with(mark, cells):
            readings = [style for style in ("point", "comma") if parse_number(cell, style) is not None]
            if len(readings) == 1:
                votes[readings[0]] += 1
            elif readings and mark == ",":
                doubtful = doubtful or (line, cell)
    if any(votes.values()):
        return "comma" if votes["comma"] > votes["point"] else "point"
    if fallback is None and doubtful:
        raise UserError(
            f"{cells.file}, line {doubtful[0]:,}: {doubtful[1]!r} has a "
            "decimal comma or a thousands separator, and nothing tells which. Set dataset.decimal to comma or point."
        )
    return fallback or "point"


def _first_cells_with(mark: str, cells: Cells) -> list[tuple[int, str]]:
    """Returns the first cells that have this mark, row by row, each after its line."""
    has_mark = [pc.match_substring(column, mark).to_numpy() for column in cells.columns]
    rows, columns = np.divmod(np.flatnonzero(np.column_stack(has_mark))[:MOST_VOTES], cells.width)
    return [(cells.lines[row], cells.columns[k][row].as_py()) for row, k in zip(rows, columns, strict=True)]
