"""Joins the sections of a table whose header is repeated further down, as it is where files were joined."""

import numpy as np

from sdlbfgs.data.files.header import MOST_SUBHEADERS, SAMPLE_ROWS, is_numeric
from sdlbfgs.data.files.numbers import is_number
from sdlbfgs.data.readers.contents import MISSING, Cells
from sdlbfgs.data.readers.free_text import is_repeat


def without_repeated_headers(cells: Cells) -> Cells:
    """Returns the table without the repeats of its first row, the titles above them and the units below them."""
    text = cells.text
    repeats = _find_repeats(text)
    if not repeats:
        return cells
    body = np.delete(text, [0, *repeats], axis=0)
    numeric = [k for k, column in enumerate(body[:SAMPLE_ROWS].T) if is_numeric(column)]
    skipped = set(repeats)
    for repeat in repeats:
        skipped.update(_titles_above(repeat, cells, numeric))
        skipped.update(_subheaders_below(repeat, text, numeric))
    others = ", with its titles or units" if len(skipped) > len(repeats) else ""
    times = f"{len(repeats):,} times, first " if len(repeats) > 1 else ""
    note = f"skipped the header where it is repeated{others} ({times}in line {cells.lines[repeats[0]]:,})"
    return cells.without_rows(sorted(skipped), note)


def _find_repeats(text: np.ndarray) -> list[int]:
    """Returns the rows that repeat the first, unless other rows share a word with it, as examples would."""
    header = text[0].tolist()
    words = [k for k, name in enumerate(header) if name not in MISSING and not is_number(name)]
    if not words:
        return []
    candidates = np.flatnonzero(text[:, -1] == header[-1])[1:]
    repeats = [row for row in candidates.tolist() if is_repeat(text[row].tolist(), header)]
    has_own_words = bool(repeats) and all((text[:, k] == header[k]).sum() <= 1 + len(repeats) for k in words)
    return repeats if has_own_words else []


def _titles_above(repeat: int, cells: Cells, numeric: list[int]) -> range:
    first = repeat
    while first > 1 and _is_text(first - 1, cells, numeric):
        first -= 1
    return range(first, repeat)


def _is_text(position: int, cells: Cells, numeric: list[int]) -> bool:
    """Tells whether a row is a title, and not an example whose numbers are missing."""
    row = cells.text[position].tolist()
    if row[0] in MISSING or is_number(row[0]):
        return False
    filled = [k for k, cell in enumerate(row) if cell]
    words = [k for k in filled if row[k] not in MISSING and not is_number(row[k])]
    if any(k in numeric for k in words):
        shares_a_category = any(_recurs(cells.text, position, k) for k in words if k not in numeric)
        is_mostly_words = 2 * len(words) > len(filled) or len(filled) < len(row)
        return is_mostly_words and not (shares_a_category and len(words) < len(filled))
    if filled != [0]:
        return False
    # One word in the first column may be an example's name, unless a blank line or a like title sets it apart.
    follows_a_gap = cells.lines[position] > cells.lines[position - 1] + 1
    has_title_at_top = cells.lines[0] > 1
    return bool(follows_a_gap or has_title_at_top) and not _is_a_category(cells.text, row[0])


def _recurs(text: np.ndarray, position: int, column: int) -> bool:
    return bool((text[:, column] == text[position, column]).sum() > 1)


def _is_a_category(text: np.ndarray, word: str) -> bool:
    """Tells whether this word also begins a row that goes on."""
    return bool((text[text[:, 0] == word, 1:] != "").any())


def _subheaders_below(repeat: int, text: np.ndarray, numeric: list[int]) -> range:
    """Returns the rows below a repeated header that have the same units as those below the first."""
    end = repeat + 1
    while end < len(text) and end - repeat <= MOST_SUBHEADERS:
        row = text[end].tolist()
        has_units = not any(map(is_number, row)) and any(row[k] not in MISSING for k in numeric)
        if not has_units or row != text[end - repeat].tolist():
            break
        end += 1
    return range(repeat + 1, end)
