"""Tells whether a table's first row is a header, and which column a name or a number means."""

import numpy as np

from sdlbfgs.data.files.numbers import is_number
from sdlbfgs.data.files.spellings import fold, tidy
from sdlbfgs.data.readers.contents import MISSING, Cells
from sdlbfgs.errors import UserError

SAMPLE_ROWS = 50
MOST_SUBHEADERS = 3


def has_header(cells: Cells, label: str | None) -> bool:
    """Tells whether the first row is a header. It raises an error if the row could as well be an example."""
    if cells.header is not None:
        return cells.header
    first = cells.text[0].tolist()
    rest = cells.text[1:]
    if not len(rest):
        return not any(map(is_number, first))
    sample = rest[:SAMPLE_ROWS]
    numeric = [is_numeric(column) for column in sample.T]
    above_numbers = [cell for cell, holds_numbers in zip(first, numeric, strict=True) if holds_numbers]
    words = [cell for cell in above_numbers if cell not in MISSING and not is_number(cell)]
    if words and 2 * len(words) >= len(above_numbers):
        return True
    names_the_label = label is not None and label in first and not is_number(label)
    if names_the_label or _is_numbered(first, sample):
        return True
    text_columns = [k for k in range(len(first)) if not numeric[k]]
    recurs = any((rest[:, k] == first[k]).any() for k in text_columns)
    if not above_numbers:
        return not recurs
    # A word that never comes again, in a column of a few words that do, is a name or a rare category.
    has_few_words = any(len(set(sample[:, k].tolist())) <= len(sample) / 5 for k in text_columns)
    if words or (has_few_words and not recurs):
        raise UserError(
            f"{cells.file}, line {cells.lines[0]:,}: this could be a header or an example. Set dataset.header to true "
            "or false."
        )
    return False


def count_subheaders(text: np.ndarray) -> int:
    """Counts the rows of units, or of a survey's questions, that lie between a header and the first example."""
    count = 0
    while count < MOST_SUBHEADERS and len(text) > count + 5 and _is_subheader(text[count].tolist(), text[count + 1 :]):
        count += 1
    return count


def _is_subheader(row: list[str], below: np.ndarray) -> bool:
    if any(map(is_number, row)):
        return False
    words = {k: cell for k, cell in enumerate(row) if cell not in MISSING}
    new = {k: cell for k, cell in words.items() if not (below[:, k] == cell).any()}
    is_from_survey_monkey = any(cell in ("Response", "Open-Ended Response") for cell in new.values())
    return is_from_survey_monkey or (new == words and any(is_numeric(below[:SAMPLE_ROWS, k]) for k in new))


def is_numeric(column: np.ndarray) -> bool:
    """Tells whether most of the cells that are not missing are numbers."""
    present = [cell for cell in column.tolist() if cell not in MISSING]
    return 2 * sum(map(is_number, present)) > len(present)


def _is_numbered(first: list[str], rest: np.ndarray) -> bool:
    """Tells whether a row numbers the columns, as pandas writes a header for columns without names.

    A short one must also differ from the rows.
    """
    start = 0 if first[0] else 1  # past the column of pandas' index
    cells = first[start:]
    below = rest[:, start:]
    if len(cells) > 3:
        return any(cells[:-1] == [str(base + k) for k in range(len(cells) - 1)] for base in (0, 1))
    if not cells or cells[:-1] != [str(k) for k in range(len(cells) - 1)] or not is_numeric(below[:, 0]):
        return False
    if is_number(cells[-1]):
        is_unlike = (np.strings.isdigit(below).mean(axis=0) < 0.1).any() or cells[-1] not in below[:, -1]
        return cells[-1] == str(len(cells) - 1) and bool(is_unlike)
    return len(cells) > 1 and cells[-1] not in MISSING and cells[-1] not in below[:, -1]


def find_column(cells: Cells, names: list[str] | None, key: str, wanted: str) -> int:
    """Returns the position of the column that the config's `key` asks for.

    A name comes before a number. Numbers count from 1, or back from -1, and 0 is the first column too.
    """
    width = cells.text.shape[1]
    for spelling in (tidy, lambda text: tidy(text).casefold(), lambda text: fold(text.lstrip("#"))):
        matches = [number for number, name in enumerate(names or ()) if spelling(name) == spelling(wanted)]
        if len(matches) > 1:
            raise UserError(
                f"{cells.file} has {len(matches)} columns named {wanted!r}. Set {key} to a column's number."
            )
        if matches:
            return matches[0]
    if wanted.removeprefix("-").isdecimal() and abs(int(wanted)) <= width:
        number = int(wanted)
        return number - 1 if number > 0 else number % width
    choices = "a number, since there is no header,"
    if names:
        shown = names if width <= 12 else [*names[:6], "...", *names[-5:]]
        choices = f"one of {', '.join(shown)}, or to a number"
    raise UserError(f"{cells.file} has no column {wanted!r}. Set {key} to {choices} from 1 to {width}.")
