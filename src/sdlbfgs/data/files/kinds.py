"""Judges from a column's cells whether it holds numbers, dates, categories or row numbers."""

import re
from collections import Counter

import numpy as np

from sdlbfgs.data.files.dates import find_format
from sdlbfgs.data.files.numbers import Decimal, is_numbering, parse_column
from sdlbfgs.data.files.spellings import merge, tidy
from sdlbfgs.data.readers.cells import Text, counted
from sdlbfgs.data.readers.contents import MISSING

Kind = bool | str | list[str]  # True for numbers, a format for dates, the categories of text, or False if it is unused
MOST_CATEGORIES = 1000
FEW_CODES = 20
_YEARS = range(1500, 2200)
_ID_NAME = re.compile(
    r"(?i:(^|[ _.-])(id|idx|index|row|rowid|row_?number|level_0|Unnamed: [\d.]+)|^(no|nr|#)\.?)$|[a-z]I[dD]$"
)


def find_kind(text: Text, decimal: Decimal, nominal: bool) -> tuple[Kind, str | None]:
    """Returns a column's kind, and the word, if any, that it has for a missing number."""
    _, is_number = parse_column(text, decimal)
    words = words_in(text, is_number)
    if not words and not nominal:
        return bool(is_number.any()), None
    if not nominal and not is_number.any():
        date_format = find_format(list(words))
        if date_format:
            return date_format, None
    counts: Counter[str] = Counter()
    for cell, count in counted(text).items():
        counts[category(cell)] += count
    if not nominal and is_number.sum() >= words.total():
        # A stray word among numbers is a fault, which is named when they are read. Codes such as 2, 4, "more" are not.
        if len(counts) > FEW_CODES and len(words) == 1 and words.total() > 2:
            return True, next(iter(words))
        are_codes = len(counts) <= FEW_CODES and min(words.values()) >= max(2, len(text) / 20)
        if words.total() <= max(2, len(text) / 100) and not are_codes:
            return True, None
    most = min(MOST_CATEGORIES, max(10, len(text) / 2))
    categories = sorted(merge(counts)) if len(counts) <= 10 * most else []
    return (categories if 0 < len(categories) <= most else False), None


def words_in(text: Text, is_number: np.ndarray) -> Counter[str]:
    """Counts the cells that are neither numbers nor missing."""
    return Counter({cell: count for cell, count in counted(text.filter(~is_number)).items() if cell not in MISSING})


def category(cell: str) -> str:
    """Returns the category that a cell stands for. The empty one is for missing values."""
    return "" if cell in ("NA", "N/A", "#N/A", "?") else tidy(cell)


def numbers_the_rows(name: str, text: Text, decimal: Decimal) -> bool:
    """Tells whether a column names each row by a whole number. In a sorted file, that would give the label away."""
    for cells in (text[:100], text):  # most columns fail at once
        values, is_number = parse_column(cells, decimal)
        if not is_number.all() or not np.isfinite(values).all() or (values != values.round()).any():
            return False
    distinct = np.unique(values)
    if name.startswith("Unnamed: ") or (_ID_NAME.search(name) and len(distinct) >= 0.9 * len(values)):
        return True
    if len(values) < 10 or len(distinct) < len(values):
        return False
    steps = np.diff(values)
    counts_on = ((steps > 0).all() or (steps < 0).all()) and abs(np.median(steps)) == 1
    are_years = all(int(end) in _YEARS for end in distinct[[0, -1]])
    return is_numbering(distinct) or bool(counts_on and not are_years)
