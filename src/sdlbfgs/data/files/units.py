"""Reads columns of numbers that carry a unit or a currency in letters, or have an accountant's negatives."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from sdlbfgs.data.files.kinds import FEW_CODES
from sdlbfgs.data.files.numbers import is_number
from sdlbfgs.data.readers.cells import Cells, Text, as_text, distinct_values
from sdlbfgs.data.readers.contents import MISSING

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
    head = list(map(cells.row, range(min(HEADER_ROWS, cells.height // 2))))
    first = next((k for k, row in enumerate(head) if k and any(map(_AMOUNT.fullmatch, row))), len(head))
    sampled = np.arange(0, cells.height - first, (cells.height - first) // SAMPLE_ROWS + 1)
    units = {}
    for k in set(range(cells.width)) - cells.nominal:
        column = cells.columns[k][first:]
        sample = [cell for cell in column.take(sampled).to_pylist() if cell not in MISSING]
        amounts = filter(None, map(_AMOUNT.fullmatch, sample))
        found = Counter(amount.groups(default="") for amount in amounts)
        if 2 * found.total() <= len(sample):
            continue
        unit = list(found.most_common(1)[0][0])
        if (any(unit) or _has_odd_signs(column)) and _are_amounts(
            set(column.unique().to_pylist()) - set(MISSING), unit
        ):
            units[k] = unit
    return units


def _has_odd_signs(column: Text) -> bool:
    """Tells whether any cell ends in a bracket, or in a minus after its decimals."""
    with_minus = column.filter(pc.ends_with(column, "-")).to_pylist()
    return pc.any(pc.ends_with(column, ")")).as_py() or any(map(_TRAILING_MINUS.search, with_minus))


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
    columns = list(cells.columns)
    for k, unit in units.items():
        values, positions = distinct_values(columns[k])
        numbers = ((cell, bare(cell, unit)) for cell in values)
        plain = [number if number in MISSING or is_number(number) else cell for cell, number in numbers]
        columns[k] = as_text(plain).take(positions)
    return replace(cells, columns=columns)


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
