"""Numbers as people write them: with a decimal point or comma, grouped digits, and a currency or percent sign."""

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
    pattern, mark, group = _STYLES[decimal]
    text = text.translate(_SIGNS).strip()
    if pattern.fullmatch(text):
        return float(re.sub(f"[{group} ']", "", text).replace(mark, "."))
    return float(text) if _NOT_FINITE.fullmatch(text) else None


def is_number(text: str) -> bool:
    return parse_number(text, "point") is not None or parse_number(text, "comma") is not None


def parse_column(text: np.ndarray, decimal: Decimal) -> tuple[np.ndarray, np.ndarray]:
    """The values, and which cells are numbers. The others have the value 0."""
    if not (np.strings.find(text, "_") >= 0).any() and (decimal == "point" or (np.strings.find(text, ".") < 0).all()):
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


def is_numbering(distinct: np.ndarray) -> bool:
    """Whether these sorted whole numbers count from 0 or 1 without a gap."""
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
        raise UserError(
            f"{cells.file}, line {cells.lines[doubtful[','] // cells.text.shape[1]]:,}: {text[doubtful[',']]!r} has a "
            "decimal comma or a thousands separator, and nothing tells which. Set dataset.decimal to comma or point."
        )
    return fallback or "point"
