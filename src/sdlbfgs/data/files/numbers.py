"""Reads numbers as people write them: with a decimal point or comma, grouped digits, a currency or a percent sign."""

import re
from typing import Literal

import numpy as np

from sdlbfgs.data.readers.contents import Cells
from sdlbfgs.errors import UserError

Decimal = Literal["point", "comma"]
_SIGNS = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", "\u2019": "'"} | dict.fromkeys("$€£¥%")
)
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


def parse_column(text: np.ndarray, decimal: Decimal) -> tuple[np.ndarray, np.ndarray]:
    """Returns the cells' values, and which of the cells are numbers. The others have the value 0."""
    # NumPy's parser is fast, but it would take 1_000 for a number, and a point between thousands for a decimal one.
    if not _any_has(text, "_") and (decimal == "point" or not _any_has(text, ".")):
        try:
            plain = text if decimal == "point" else np.strings.replace(text, ",", ".")
            values = plain.astype(np.float64)
            return np.where(np.isnan(values), 0, values), ~np.isnan(values)
        except ValueError:
            pass
    cells = text.tolist()
    known = {cell: parse_number(cell, decimal) for cell in set(cells)}
    numbers = [known[cell] for cell in cells]
    return np.array([number or 0.0 for number in numbers]), np.array([number is not None for number in numbers])


def _any_has(text: np.ndarray, sign: str) -> bool:
    return bool((np.strings.find(text, sign) >= 0).any())


def is_numbering(distinct: np.ndarray) -> bool:
    """Tells whether these sorted whole numbers count from 0 or 1 without a gap."""
    return bool(distinct[0] in (0, 1) and distinct[-1] - distinct[0] == len(distinct) - 1)


def find_decimal(cells: Cells, fallback: Decimal | None) -> Decimal:
    """Returns the decimal mark, judged by the cells that only one of the two marks can explain."""
    if cells.decimal:
        return cells.decimal
    text = cells.text.ravel()
    votes = {"point": 0, "comma": 0}
    doubtful: dict[str, int] = {}
    for mark in ",.":
        for position in np.flatnonzero(np.strings.find(text, mark) >= 0)[:5000]:
            readings = [style for style in ("point", "comma") if parse_number(text[position], style) is not None]
            if len(readings) == 1:
                votes[readings[0]] += 1
            elif readings:
                doubtful.setdefault(mark, position)
    if any(votes.values()):
        return "comma" if votes["comma"] > votes["point"] else "point"
    if fallback is None and "," in doubtful:
        position = doubtful[","]
        line = cells.lines[position // cells.text.shape[1]]
        raise UserError(
            f"{cells.file}, line {line:,}: {text[position]!r} has a "
            "decimal comma or a thousands separator, and nothing tells which. Set dataset.decimal to comma or point."
        )
    return fallback or "point"
