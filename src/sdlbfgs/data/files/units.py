"""Columns of numbers that carry a unit or a currency in letters, or whose negatives are in an accountant's form."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np

from sdlbfgs.data.files.kinds import FEW_CODES
from sdlbfgs.data.files.numbers import is_number
from sdlbfgs.data.readers.contents import MISSING, Cells

Unit = list[str]  # what stands before the number, and what after it
SAMPLE_ROWS, HEADER_ROWS = 200, 4
# Other letters before a number make a code, such as P001 or Q3.
_CURRENCY = (
    r"(?:R[sMp]|[kK]r|Fr|Ksh|Tk|zł)\.?|[A-Z]{1,2}\$|[₹₽₩₺₦₱฿₪₫]"
    r"|USD|EUR|GBP|JPY|CNY|RMB|INR|CHF|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|HUF|BRL|MXN|ZAR|RUB|TRY|AED|SGD|HKD|KRW|PKR|NGN"
)
_UNIT = r"(?:°|[^\W\d_])(?:[^\W\d_]|[/.°^]|\d(?!\d)){0,11}"
_AMOUNT = re.compile(rf"[-(]?({_CURRENCY})? ?\(?[-+\u2212]?[$€£¥]?[\d.,'\s]*\d(?:%|-(?!\S))? ?({_UNIT})?\)?")
_TRAILING_MINUS = re.compile(r"([.,]\d+)-(?!\S)")  # without decimals, it may be a grade or an open range of years


def find_units(cells: Cells) -> dict[int, Unit]:
    """Returns the unit of each column that holds only numbers but for that unit. The first rows may be headers."""
    head = cells.text[: min(HEADER_ROWS, len(cells.text) // 2)].tolist()
    first = next((k for k, row in enumerate(head) if k and any(map(_AMOUNT.fullmatch, row))), len(head))
    units, text = {}, cells.text[first:]
    for k in set(range(text.shape[1])) - cells.nominal:
        column = text[:, k]
        has_odd_signs = np.strings.endswith(column, ")").any() or _has_trailing_minus(column)
        sample = [cell for cell in column[:: len(column) // SAMPLE_ROWS + 1].tolist() if cell not in MISSING]
        found = Counter((m[1] or "", m[2] or "") for m in map(_AMOUNT.fullmatch, sample) if m)
        if 2 * found.total() <= len(sample):
            continue
        unit = list(found.most_common(1)[0][0])
        if (any(unit) or has_odd_signs) and _are_amounts(set(column.tolist()) - set(MISSING), unit):
            units[k] = unit
    return units


def _has_trailing_minus(column: np.ndarray) -> bool:
    return any(map(_TRAILING_MINUS.search, column[np.strings.endswith(column, "-")].tolist()))


def _are_amounts(distinct: set[str], unit: Unit) -> bool:
    numbers = [number for cell in distinct if (number := bare(cell, unit)) not in MISSING]
    if not all(map(is_number, numbers)):
        return False
    if unit[0] or len(numbers) > FEW_CODES or not all(number.lstrip("-").isdigit() for number in numbers):
        return True
    # A few whole numbers may be codes, such as 3A and 4A, or (1) and (2).
    return any(" " in cell for cell in distinct) if unit[1] else not all(cell.endswith(")") for cell in distinct)


def without_units(cells: Cells, units: dict[int, Unit]) -> Cells:
    """A cell that is no such number stays as it is."""
    text = cells.text.copy() if units else cells.text
    for k, unit in units.items():
        column = text[:, k].tolist()
        numbers = {cell: bare(cell, unit) for cell in set(column)}
        changed = {cell: number for cell, number in numbers.items() if number in MISSING or is_number(number)}
        text[:, k] = [changed.get(cell, cell) for cell in column]
    return replace(cells, text=text)


def bare(cell: str, unit: Unit) -> str:
    before, after = unit
    is_negative = cell.endswith(")") and cell.count("(") == 1
    if is_negative:
        cell = re.sub("[()]", "", cell)
    elif is_negative := bool(_TRAILING_MINUS.search(cell)):
        cell = _TRAILING_MINUS.sub(r"\1", cell)
    number = cell.replace(before, "", 1)
    singular = after.removesuffix("s") if len(after) > 3 else after  # 1 year, and 2 years
    number = (
        re.sub(rf"{re.escape(singular)}{'s?' * (len(after) > 3)}$", "", number).strip() if after else number.strip()
    )
    return "-" * is_negative + re.sub(r"^-\s+", "-", number)
