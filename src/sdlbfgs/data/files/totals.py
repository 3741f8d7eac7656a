"""Finds a last row that holds the sums of the columns, and so is no example.

Small whole numbers, zeros and short files give equal sums by chance. So each sum is weighed by how unlikely it is, and
a row that is in doubt stays, with a warning.
"""

import math
import re
from dataclasses import dataclass, replace

import numpy as np

from sdlbfgs.data.files.numbers import Decimal, parse_column, parse_number
from sdlbfgs.data.readers.cells import Cells, Text
from sdlbfgs.data.readers.contents import MISSING

MOST_FOOTNOTES = 10  # rows with no number, below the totals
SAMPLE_ROWS = 100
# The least odds against chance, for a row that is called a total and for one that is not.
ODDS_IF_NAMED = 1e3
ODDS_IF_UNNAMED = 1e5
# How many times a column's largest value a sum must be. In a series that doubles, each value is near the sum of those
# before it, and twice the largest of them.
LARGE = 1.5
FAR_TOO_LARGE = 2.5
_NAME = re.compile(
    r"(?i)\W*((grand|overall|column) )?(total(s|e|es)?|totaal|totalt|sum(s|me|ma)?|suma|somme|gesamt(summe)?|insgesamt"
    r"|razem|celkem|toplam|итого|всего|合计|总计|合計|總計|합계)\W*"
)


@dataclass
class _Comparison:
    """How the last number of a column compares with those above it."""

    is_sum: bool
    ratio: float  # of its size to the largest above
    odds: float  # against a match by chance, roughly. They are 1 where a match says nothing.


def without_totals(cells: Cells, decimal: Decimal) -> Cells:
    """Returns the examples without a last row of totals, with a note. `cells` has no header."""
    position = _last_row_of_numbers(cells, decimal)
    if position is None:
        return cells
    above = cells.rows(0, position)
    row = cells.row(position)
    parsed = {k: parse_number(cell, decimal) for k, cell in enumerate(row)}
    numbers = {k: number for k, number in parsed.items() if number is not None and math.isfinite(number)}
    names = [k for k, cell in enumerate(row) if _NAME.fullmatch(cell)]
    if not names and not _stands_out(numbers, above, decimal):  # this spares most files the sums
        return cells

    compared = [_compare(number, above.columns[k], decimal) for k, number in numbers.items()]
    columns = [each for each in compared if each is not None]
    is_named = any(not above.where(k, row[k]).any() for k in names)
    is_totals = _named_row_is_totals(columns) if is_named else _unnamed_row_is_totals(columns, row, above, numbers)
    line = cells.lines[position]
    if is_totals:
        return cells.without_rows([position], f"skipped the totals in line {line:,} of {cells.file.name}")
    large_sums = sum(column.is_sum and column.ratio > LARGE for column in columns)
    if names or 2 * large_sums > len(columns):
        warning = f"{cells.file.name}, line {line:,} may hold totals, and is kept as an example. Remove it if it does"
        return replace(cells, warnings=[*cells.warnings, warning])
    return cells


def _last_row_of_numbers(cells: Cells, decimal: Decimal) -> int | None:
    """Returns the last row that has a number, if two or more rows lie above it."""
    for position in reversed(range(2, cells.height)[-1 - MOST_FOOTNOTES :]):
        if any(parse_number(cell, decimal) is not None for cell in cells.row(position)):
            return position
    return None


def _stands_out(numbers: dict[int, float], above: Cells, decimal: Decimal) -> bool:
    """Tells whether any of the numbers is large beside a sample of its column."""
    rows = np.arange(above.height)[:: -(above.height // SAMPLE_ROWS + 1)]
    samples = ((number, parse_column(above.columns[k].take(rows), decimal)[0]) for k, number in numbers.items())
    return any(abs(number) > LARGE * np.abs(sample).max() for number, sample in samples)


def _compare(last: float, column: Text, decimal: Decimal) -> _Comparison | None:
    """Compares a number with the sum of a column. Returns None if both are nothing but zeros."""
    values = parse_column(column, decimal)[0]
    values = values[np.isfinite(values) & (values != 0)]
    if not len(values):
        return _Comparison(is_sum=False, ratio=0, odds=1) if last else None
    sizes = np.abs(values)
    # The values may have been rounded after they were added, and so may the sum.
    step = _last_digit(values)
    rounding = min(step * math.sqrt(len(values)), 0.01 * sizes.sum())
    own_step = _last_digit(np.array([last]))
    tolerance = rounding + min(own_step / 2, 0.01 * abs(last)) + 1e-7 * sizes.sum()
    is_sum = bool(abs(values.sum() - last) <= tolerance)
    ratio = float(abs(last) / sizes.max())
    if not is_sum or len(values) < 2:
        return _Comparison(is_sum, ratio, odds=1)
    distinct_sums = abs(last) / max(step, 2 * tolerance)
    return _Comparison(is_sum, ratio, odds=max(1.0, float(distinct_sums) * ratio))


def _last_digit(values: np.ndarray) -> float:
    """Returns the place of the last digit that these numbers use, such as 0.01, or 0 if they are not rounded."""
    for digits in range(7):
        if (values.round(digits) == values).all():
            return 10.0**-digits
    return 0.0


def _named_row_is_totals(columns: list[_Comparison]) -> bool:
    """Tells whether a row that is called a total is one. Some of its cells may be means, and Total is also a firm."""
    odds = math.prod(column.odds for column in columns)
    return odds >= ODDS_IF_NAMED or (odds > 1 and all(column.is_sum for column in columns))


def _unnamed_row_is_totals(columns: list[_Comparison], row: list[str], above: Cells, numbers: dict[int, float]) -> bool:
    """Tells whether the sums alone leave no doubt."""
    sums = [column for column in columns if column.is_sum]
    if 2 * len(sums) <= len(columns) or all(column.ratio <= FAR_TOO_LARGE for column in sums):
        return False
    others = [k for k in range(len(row)) if k not in numbers]
    if any(row[k] not in MISSING and _is_one_of_several(above.where(k, row[k])) for k in others):
        return False
    distinct_odds = {column.odds for column in sums} - {1}  # a copy of a column adds nothing
    has_rare_gap = any(not row[k] and not above.where(k, "").any() for k in others)
    return (len(distinct_odds) > 1 or has_rare_gap) and math.prod(distinct_odds) >= ODDS_IF_UNNAMED


def _is_one_of_several(is_same: np.ndarray) -> bool:
    """Tells whether a word is one of a column's categories, which a row of totals would not belong to."""
    return bool(is_same.any() and not is_same.all())
