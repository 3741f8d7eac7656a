"""Reads columns of numbers that carry a unit or a currency in letters, or have an accountant's negatives."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np

from sdlbfgs.data.files.kinds import FEW_CODES
from sdlbfgs.data.files.numbers import is_number
from sdlbfgs.data.readers.contents import MISSING, Cells

Unit = list[str]  # what stands before the number, and what after it
SAMPLE_ROWS = 200
HEADER_ROWS = 4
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
    text = cells.text[first:]
    units = {}
    for k in set(range(text.shape[1])) - cells.nominal:
        column = text[:, k]
        has_odd_signs = np.strings.endswith(column, ")").any() or _has_trailing_minus(column)
        sample = [cell for cell in column[:: len(column) // SAMPLE_ROWS + 1].tolist() if cell not in MISSING]
        amounts = filter(None, map(_AMOUNT.fullmatch, sample))
        found = Counter(amount.groups(default="") for amount in amounts)
        if 2 * found.total() <= len(sample):
            continue
        unit = list(found.most_common(1)[0][0])
        if (any(unit) or has_odd_signs) and _are_amounts(set(column.tolist()) - set(MISSING), unit):
            units[k] = unit
    return units


def _has_trailing_minus(column: np.ndarray) -> bool:
    return any(map(_TRAILING_MINUS.search, column[np.strings.endswith(column, "-")].tolist()))


def _are_amounts(distinct: set[str], unit: Unit) -> bool:
    """Tells whether all these cells are numbers with this unit, and not codes."""
    currency, suffix = unit
    stripped = (bare(cell, unit) for cell in distinct)
    numbers = [number for number in stripped if number not in MISSING]
    if not all(map(is_number, numbers)):
        return False
    if currency or len(numbers) > FEW_CODES or not all(number.lstrip("-").isdigit() for number in numbers):
        return True
    # A few whole numbers may be codes, such as 3A and 4A, or (1) and (2).
    if suffix:
        return any(" " in cell for cell in distinct)
    return not all(cell.endswith(")") for cell in distinct)


def without_units(cells: Cells, units: dict[int, Unit]) -> Cells:
    """Returns the table with plain numbers in these columns. A cell that is no such number stays as it is."""
    text = cells.text.copy() if units else cells.text
    for k, unit in units.items():
        column = text[:, k].tolist()
        numbers = {cell: bare(cell, unit) for cell in set(column)}
        changed = {cell: number for cell, number in numbers.items() if number in MISSING or is_number(number)}
        text[:, k] = [changed.get(cell, cell) for cell in column]
    return replace(cells, text=text)


def bare(cell: str, unit: Unit) -> str:
    """Returns a cell without its unit, and with a leading minus in place of brackets or a trailing one."""
    currency, suffix = unit
    sign = ""
    if cell.endswith(")") and cell.count("(") == 1:
        sign = "-"
        cell = re.sub("[()]", "", cell)
    elif _TRAILING_MINUS.search(cell):
        sign = "-"
        cell = _TRAILING_MINUS.sub(r"\1", cell)
    number = cell.replace(currency, "", 1)
    if len(suffix) > 3:  # a word may have a plural: 1 year, and 2 years
        number = re.sub(rf"{re.escape(suffix.removesuffix('s'))}s?$", "", number)
    elif suffix:
        number = re.sub(rf"{re.escape(suffix)}$", "", number)
    return sign + re.sub(r"^-\s+", "-", number.strip())
