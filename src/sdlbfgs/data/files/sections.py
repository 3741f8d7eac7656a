"""Joins the sections of a table whose header is repeated further down, as it is where files were joined."""

import numpy as np

from sdlbfgs.data.files.header import MOST_SUBHEADERS, is_numeric
from sdlbfgs.data.files.numbers import is_number
from sdlbfgs.data.readers.cells import Cells
from sdlbfgs.data.readers.contents import MISSING
from sdlbfgs.data.readers.free_text import is_repeat


def without_repeated_headers(cells: Cells) -> Cells:
    """Returns the table without the repeats of its first row, the titles above them and the units below them."""
    repeats = _find_repeats(cells)
    if not repeats:
        return cells
    body = cells.without_rows([0, *repeats])
    numeric = [k for k, column in enumerate(body.columns) if is_numeric(column)]
    skipped = set(repeats)
    for repeat in repeats:
        skipped.update(_titles_above(repeat, cells, numeric))
        skipped.update(_subheaders_below(repeat, cells, numeric))
    others = ", with its titles or units" if len(skipped) > len(repeats) else ""
    times = f"{len(repeats):,} times, first " if len(repeats) > 1 else ""
    note = f"skipped the header where it is repeated{others} ({times}in line {cells.lines[repeats[0]]:,})"
    return cells.without_rows(sorted(skipped), note)


def _find_repeats(cells: Cells) -> list[int]:
    """Returns the rows that repeat the first, unless other rows share a word with it, as examples would."""
    header = cells.row(0)
    words = [k for k, name in enumerate(header) if name not in MISSING and not is_number(name)]
    if not words:
        return []
    candidates = np.arange(1, cells.height)
    for k in range(1, cells.width):  # the first cell may have a byte-order mark
        if len(candidates):
            candidates = candidates[cells.where(k, header[k])[candidates]]
    repeats = [row for row in candidates.tolist() if is_repeat(cells.row(row), header)]
    has_own_words = bool(repeats) and all(cells.where(k, header[k]).sum() <= 1 + len(repeats) for k in words)
    return repeats if has_own_words else []


def _titles_above(repeat: int, cells: Cells, numeric: list[int]) -> range:
    first = repeat
    while first > 1 and _is_text(first - 1, cells, numeric):
        first -= 1
    return range(first, repeat)


def _is_text(position: int, cells: Cells, numeric: list[int]) -> bool:
    """Tells whether a row is a title, and not an example whose numbers are missing."""
    row = cells.row(position)
    if row[0] in MISSING or is_number(row[0]):
        return False
    filled = [k for k, cell in enumerate(row) if cell]
    words = [k for k in filled if row[k] not in MISSING and not is_number(row[k])]
    if any(k in numeric for k in words):
        shares_a_category = any(cells.where(k, row[k]).sum() > 1 for k in words if k not in numeric)
        is_mostly_words = 2 * len(words) > len(filled) or len(filled) < len(row)
        return is_mostly_words and not (shares_a_category and len(words) < len(filled))
    if filled != [0]:
        return False
    # One word in the first column may be an example's name, unless a blank line or a like title sets it apart.
    follows_a_gap = cells.lines[position] > cells.lines[position - 1] + 1
    has_title_at_top = cells.lines[0] > 1
    return bool(follows_a_gap or has_title_at_top) and not _is_a_category(cells, row[0])


def _is_a_category(cells: Cells, word: str) -> bool:
    """Tells whether this word also begins a row that goes on."""
    return any(any(cells.row(position)[1:]) for position in np.flatnonzero(cells.where(0, word)).tolist())


def _subheaders_below(repeat: int, cells: Cells, numeric: list[int]) -> range:
    """Returns the rows below a repeated header that have the same units as those below the first."""
    end = repeat + 1
    while end < cells.height and end - repeat <= MOST_SUBHEADERS:
        row = cells.row(end)
        has_units = not any(map(is_number, row)) and any(row[k] not in MISSING for k in numeric)
        if not has_units or row != cells.row(end - repeat):
            break
        end += 1
    return range(repeat + 1, end)
