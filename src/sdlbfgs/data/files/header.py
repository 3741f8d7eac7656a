"""Tells whether a table's first row is a header, and which column a name or a number means."""

from sdlbfgs.data.files.numbers import is_number
from sdlbfgs.data.files.spellings import fold, tidy
from sdlbfgs.data.readers.cells import Cells, Text
from sdlbfgs.data.readers.contents import MISSING
from sdlbfgs.errors import UserError

SAMPLE_ROWS = 50
MOST_SUBHEADERS = 3


def has_header(cells: Cells, label: str | None) -> bool:
    """Tells whether the first row is a header. It raises an error if the row could as well be an example."""
    if cells.header is not None:
        return cells.header
    first = cells.row(0)
    rest = cells.rows(1)
    if not rest.height:
        return not any(map(is_number, first))
    sample = [column[:SAMPLE_ROWS].to_pylist() for column in rest.columns]
    numeric = list(map(is_numeric, rest.columns))
    above_numbers = [cell for cell, holds_numbers in zip(first, numeric, strict=True) if holds_numbers]
    words = [cell for cell in above_numbers if cell not in MISSING and not is_number(cell)]
    text_columns = [k for k in range(len(first)) if not numeric[k]]
    recurs = any(rest.where(k, first[k]).any() for k in text_columns)
    may_be_damaged = recurs and any(map(is_number, above_numbers))  # an example with a word in place of a number
    if words and 2 * len(words) >= len(above_numbers) and not may_be_damaged:
        return True
    names_the_label = label is not None and label in first and not is_number(label)
    if names_the_label or _is_numbered(first, sample, numeric):
        return True
    if not above_numbers:
        return not recurs
    # A word that never comes again, in a column of a few words that do, is a name or a rare category.
    has_few_words = any(len(set(sample[k])) <= len(sample[k]) / 5 for k in text_columns)
    if words or (has_few_words and not recurs):
        raise UserError(
            f"{cells.file}, line {cells.lines[0]:,}: this could be a header or an example. Set dataset.header to true "
            "or false."
        )
    return False


def count_subheaders(cells: Cells) -> int:
    """Counts the rows of units, or of a survey's questions, that lie between a header and the first example."""
    count = 0
    while (
        count < MOST_SUBHEADERS and cells.height > count + 5 and _is_subheader(cells.row(count), cells.rows(count + 1))
    ):
        count += 1
    return count


def _is_subheader(row: list[str], below: Cells) -> bool:
    if any(map(is_number, row)):
        return False
    words = {k: cell for k, cell in enumerate(row) if cell not in MISSING}
    new = {k: cell for k, cell in words.items() if not below.where(k, cell).any()}
    is_from_survey_monkey = any(cell in ("Response", "Open-Ended Response") for cell in new.values())
    return is_from_survey_monkey or (new == words and any(is_numeric(below.columns[k]) for k in new))


def is_numeric(column: Text) -> bool:
    """Tells whether most of the first cells that are not missing are numbers."""
    present = [cell for cell in column[:SAMPLE_ROWS].to_pylist() if cell not in MISSING]
    return 2 * sum(map(is_number, present)) > len(present)


def _is_numbered(first: list[str], sample: list[list[str]], numeric: list[bool]) -> bool:
    """Tells whether a row numbers the columns, as pandas writes a header for columns without names.

    A short one must also differ from the rows, whose columns are in `sample`.
    """
    start = 0 if first[0] else 1  # past the column of pandas' index
    cells = first[start:]
    below = sample[start:]
    if len(cells) > 3:
        return any(cells[:-1] == [str(base + k) for k in range(len(cells) - 1)] for base in (0, 1))
    if not cells or cells[:-1] != [str(k) for k in range(len(cells) - 1)] or not numeric[start]:
        return False
    if is_number(cells[-1]):
        has_other_values = any(sum(map(str.isdigit, column)) < 0.1 * len(column) for column in below)
        return cells[-1] == str(len(cells) - 1) and (has_other_values or cells[-1] not in below[-1])
    return len(cells) > 1 and cells[-1] not in MISSING and cells[-1] not in below[-1]


def find_column(cells: Cells, names: list[str] | None, key: str, wanted: str) -> int:
    """Returns the position of the column that the config's `key` asks for.

    A name comes before a number. Numbers count from 1, or back from -1, and 0 is the first column too.
    """
    width = cells.width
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
