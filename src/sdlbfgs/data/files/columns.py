"""Turns a table's cells into numbers, in a way that is learnt from the training file and kept for later files."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.dtypes import StringDType

from sdlbfgs.data.files.dates import parse_date
from sdlbfgs.data.files.header import count_subheaders, find_column, has_header
from sdlbfgs.data.files.kinds import Kind, category, find_kind, numbers_the_rows, words_in
from sdlbfgs.data.files.numbers import Decimal, find_decimal, is_number, parse_column
from sdlbfgs.data.files.regression import why_regression
from sdlbfgs.data.files.sections import without_repeated_headers
from sdlbfgs.data.files.spellings import Spellings, tidy
from sdlbfgs.data.files.totals import without_totals
from sdlbfgs.data.files.units import Unit, bare, find_units, without_units
from sdlbfgs.data.limits import check_fits
from sdlbfgs.data.readers.cells import Cells, Text, distinct_values
from sdlbfgs.data.readers.contents import LARGEST_VALUE, MISSING, Hints, Matrix
from sdlbfgs.errors import UserError

_INDEX_NAMES = ("", "Unnamed: 0")  # of the row numbers that pandas and R write first


@dataclass
class Columns:
    """The reading of a table's columns, which is learnt from the training file and applied to every other."""

    names: list[str] | None
    label: int
    kinds: list[Kind]
    decimal: Decimal
    missing: dict[int, str] = field(default_factory=dict)  # a column's own word for a missing number
    units: dict[int, Unit] = field(default_factory=dict)
    subheaders: list[list[str]] = field(default_factory=list)  # the rows between the header and the examples

    @classmethod
    def learn(cls, cells: Cells, hints: Hints, ignore: list[str], keep: list[str]) -> tuple["Columns", list[str]]:
        """Finds the header, the label and each column's kind. Returns them with notes on what it chose."""
        width = cells.width
        if width < 2:
            raise UserError(
                f"{cells.file} has one column. Give features and a label, parted by commas, semicolons or tabs."
            )
        cells = _with_one_header(cells, hints)
        units = find_units(cells)
        plain = without_units(cells, units)
        header = has_header(plain, hints.label) if hints.header is None else hints.header
        names, examples = _without_header(plain, header)
        subheader_count = count_subheaders(examples) if header and cells.header is None else 0
        subheaders = list(map(cells.row, range(1, 1 + subheader_count)))
        examples = examples.rows(subheader_count)

        label = find_column(cells, names, "dataset.label", hints.label) if hints.label else width - 1
        unused = {label, *(find_column(cells, names, "dataset.ignore", name) for name in ignore)}
        kept = {find_column(cells, names, "dataset.keep", name) for name in keep}
        if names and names[0] in _INDEX_NAMES and 0 not in kept:
            unused.add(0)

        decimal = hints.decimal or find_decimal(examples, None)
        examples = without_totals(examples, decimal)
        if label in units and not _are_targets(examples.columns[label], decimal):
            del units[label]  # classes keep their spelling
        columns = cls(names, label, [False] * width, decimal, units=units, subheaders=subheaders)
        columns._learn_kinds(examples, unused)
        columns._learn_missing_label(examples)
        row_numbers = columns._leave_out_row_numbers(examples, kept)
        return columns, columns._notes(cells.delimiter, row_numbers)

    def _learn_kinds(self, examples: Cells, unused: set[int]) -> None:
        for k in range(len(self.kinds)):
            if k in unused:
                continue
            self.kinds[k], word_for_missing = find_kind(examples.columns[k], self.decimal, k in examples.nominal)
            if word_for_missing:
                self.missing[k] = word_for_missing
        if not any(self.kinds):
            raise UserError(f"{examples.file} has no column of numbers or categories beside the labels. Add features.")

    def _learn_missing_label(self, examples: Cells) -> None:
        """Finds the word for a missing label: the only one among numbers, unless it may be one class among them."""
        text = examples.columns[self.label]
        _, are_numbers = parse_column(text, self.decimal)
        words = words_in(text, are_numbers)
        if len(words) != 1 or not are_numbers.any() or self.label in examples.nominal:
            return
        (word,) = words
        recurs = find_kind(text, self.decimal, False)[1]
        if (recurs and _are_targets(text.filter(are_numbers), self.decimal)) or word in self.missing.values():
            self.missing[self.label] = word

    def _leave_out_row_numbers(self, examples: Cells, kept: set[int]) -> list[int]:
        """Marks the columns that number the rows as unused, and returns them."""
        names = self.names or [""] * len(self.kinds)
        numeric = [k for k, kind in enumerate(self.kinds) if kind is True and k not in kept]
        row_numbers = [k for k in numeric if numbers_the_rows(names[k], examples.columns[k], self.decimal)]
        if len(row_numbers) == sum(map(bool, self.kinds)):  # an only feature may be a time, and nothing else is left
            return []
        for k in row_numbers:
            self.kinds[k] = False
        return row_numbers

    def apply_to_own(self, cells: Cells) -> Matrix:
        """Turns the cells of the training file into a matrix."""
        cells, positions = self._examples(cells, bool(self.names), len(self.subheaders))
        return self._encode(without_totals(cells, self.decimal), positions, self.decimal)

    @classmethod
    def of_numbers(cls, count: int) -> "Columns":
        """Returns the reading of a table that has so many numbers and then a label."""
        return cls(None, count, [*[True] * count, False], "point")

    def apply(self, cells: Cells, skips_totals: bool) -> Matrix:
        """Turns a later file into a matrix."""
        header = cells.header or self._looks_like_header([tidy(cell) for cell in cells.row(0)])
        subheader_count = 0
        for subheader in self.subheaders if header else ():
            below = 1 + subheader_count
            subheader_count += cells.height > below + 1 and set(cells.row(below)) <= set(subheader)
        cells, positions = self._examples(cells, header, subheader_count)
        decimal = find_decimal(cells, self.decimal)
        return self._encode(without_totals(cells, decimal) if skips_totals else cells, positions, decimal)

    def _examples(self, cells: Cells, header: bool, subheader_count: int) -> tuple[Cells, list[int | None]]:
        """Returns the rows below the headers, without their units, and where each training column is among them.

        Columns go by name if both files have a header, and else by position.
        """
        names, cells = _without_header(without_repeated_headers(cells) if header else cells, header)
        positions = self._by_name(cells, names) if names and self.names else self._by_position(cells)
        units = {at: self.units[k] for k, at in enumerate(positions) if k in self.units and at is not None}
        return without_units(cells.rows(subheader_count), units), positions

    def _looks_like_header(self, first: list[str]) -> bool:
        """Tells whether a later file's first row has words in place of numbers, or most of the known names."""
        words = [cell for cell in first if cell not in MISSING and not is_number(cell)]
        not_numbers = [cell for cell in first if not is_number(cell)]
        if any(is_number(bare(cell, unit)) for unit in self.units.values() for cell in not_numbers):
            words = []  # a number with its unit shows that this is an example
        has_word_for_missing = bool(set(first) & set(self.missing.values()))
        if len(words) == len(first) and True in self.kinds and not has_word_for_missing:
            return True
        used = [name for name, kind in zip(self.names or (), self.kinds, strict=False) if kind]
        has_most_names = 2 * len(set(used) & set(first)) > len(used)
        return has_most_names and (bool(words) or set(used) <= set(first))

    def _by_name(self, cells: Cells, names: list[str]) -> list[int | None]:
        """Returns where each training column is in a later file. Columns of one name are matched in order."""
        assert self.names
        places: dict[str, list[int]] = {}
        for position, name in enumerate(names):
            places.setdefault(_name_key(name), []).append(position)
        positions: list[int | None] = []
        for name in self.names:
            unmatched = places.get(_name_key(name))
            positions.append(unmatched.pop(0) if unmatched else None)
        for name, kind, found in zip(self.names, self.kinds, positions, strict=True):
            if kind and found is None:
                raise UserError(f"{cells.file} has no column {name!r}, which the training file has. Add it.")
        return positions

    def _by_position(self, cells: Cells) -> list[int | None]:
        """Returns where each training column is in a later file, which may lack the label."""
        width = cells.width
        own = len(self.kinds)
        if width not in (own, own - 1):
            raise UserError(
                f"{cells.file} has {width:,} columns, and the training file has {own - 1:,} and the label. "
                "Give the same."
            )
        positions: list[int | None] = list(range(width))
        if width < own:
            positions.insert(self.label, None)
        return positions

    def _encode(self, cells: Cells, positions: list[Any], decimal: Decimal) -> Matrix:
        """Returns the matrix of features. A missing number is NaN here, and gets the training rows' mean later."""
        widths = [len(kind) if isinstance(kind, list) else int(bool(kind)) for kind in self.kinds]
        check_fits(8 * cells.height * sum(widths), cells.file)
        features = np.zeros((cells.height, sum(widths)), order="F")
        matrix = Matrix(cells.file, features, None, self._title(self.label), cells.lines, decimal=decimal)
        matrix.notes += cells.notes
        matrix.warnings += cells.warnings
        start = 0
        for k, (kind, position, width) in enumerate(zip(self.kinds, positions, widths, strict=True)):
            if isinstance(kind, list):
                codes = self._codes(cells.columns[position], kind, self._title(k), matrix)
                features[:, start : start + width] = codes[:, None] == range(width)
            elif kind:
                features[:, start] = self._numbers(cells, k, position, decimal)
            start += width
        label = positions[self.label]
        if label is not None:
            spellings, places = distinct_values(cells.columns[label])
            labels = np.array(spellings, dtype=StringDType())[places]
            labels[labels == self.missing.get(self.label, "")] = ""
            matrix.labels = labels if (labels != "").any() else None
            matrix.nominal = label in cells.nominal
        matrix.note_missing()
        return matrix

    def _codes(self, text: Text, categories: list[str], title: str, matrix: Matrix) -> np.ndarray:
        """Returns each cell's position among the categories, or -1. It tells `matrix` of new spellings and values."""
        spellings = Spellings(categories)
        values, positions = distinct_values(text)
        codes = {cell: spellings.find(category(cell)) for cell in values}
        found = np.array(list(codes.values()))[positions]
        respelt = [repr(cell) for cell, code in codes.items() if code >= 0 and categories[code] != category(cell)]
        if respelt:
            matrix.notes.append(f"{title} has other spellings of its values: {shortened(respelt, 3)}")
        unseen = [cell for cell, code in codes.items() if code < 0]
        if unseen:
            matrix.warnings.append(
                f"{matrix.file.name}, {title}: {(found < 0).sum():,} of {len(text):,} rows have a "
                f"value that training never saw ({shortened([repr(cell[:40]) for cell in unseen], 3)})"
            )
        return found

    def _numbers(self, cells: Cells, k: int, position: int, decimal: Decimal) -> np.ndarray:
        """Returns the numbers or the dates of training column `k`, which is at `position` in these cells."""
        text = cells.columns[position]
        kind = self.kinds[k]
        if isinstance(kind, str):
            dates, positions = distinct_values(text)
            values = np.array([parse_date(cell, kind) for cell in dates], dtype=np.float64)[positions]
            parsed = ~np.isnan(values)
            expected = f"a date of the form {kind}"
        else:
            values, parsed = parse_column(text, decimal)
            expected = "a finite number"
        gaps = np.flatnonzero(~parsed | ~(np.abs(values) <= LARGEST_VALUE))
        for cell in text.take(gaps).unique().to_pylist():
            if cell not in MISSING and cell != self.missing.get(k):
                line = cells.lines[cells.where(position, cell).argmax()]
                raise UserError(
                    f"{cells.file}, line {line:,}, {self._title(k)}: {cell[:40]!r} is not {expected}. "
                    "Mend it, leave the cell empty if it is missing, or leave the column out with dataset.ignore."
                )
        values[gaps] = np.nan
        return values

    def _title(self, k: int) -> str:
        return f"column {k + 1}" + (f" ({self.names[k]!r})" if self.names and self.names[k] else "")

    def _notes(self, delimiter: str, row_numbers: list[int]) -> list[str]:
        kinds = {self._title(k): kind for k, kind in enumerate(self.kinds) if k != self.label and k not in row_numbers}
        lists = {
            "one-hot text in {}": [title for title, kind in kinds.items() if isinstance(kind, list)],
            "dates as days in {}": [f"{title} as {kind}" for title, kind in kinds.items() if isinstance(kind, str)],
            "left out {}": [title for title, kind in kinds.items() if not kind],
            "left out {} as row numbers (or set dataset.keep)": list(map(self._title, row_numbers)),
            "a missing number is {}": [f"{word[:40]!r} in {self._title(k)}" for k, word in self.missing.items()],
            "numbers with a unit, brackets or a trailing minus in {}": list(map(self._title, sorted(self.units))),
            "skipped {} as part of the header": [repr(",".join(row)[:40]) for row in self.subheaders],
        }
        notes = [] if self.names else ["no header"]
        if self.decimal == "comma" or delimiter == ";":
            notes.append(f"decimal {self.decimal}")
        return notes + [note.format(shortened(items)) for note, items in lists.items() if items]

    def numeric_features(self) -> np.ndarray:
        """Returns for each feature whether it is a number, and not a category's indicator."""
        return np.concatenate(
            [[False] * len(kind) if isinstance(kind, list) else [True] for kind in self.kinds if kind]
        )


def shortened(items: list[str], most: int = 10) -> str:
    """Lists the first items, and counts the rest."""
    return ", ".join(items[:most]) + (f" and {len(items) - most:,} more" if len(items) > most else "")


def _name_key(name: str) -> str:
    """Returns a column's name without its case, and without the # that NumPy puts before a header."""
    return name.lstrip("# ").casefold() or name


def _are_targets(text: Text, decimal: Decimal) -> bool:
    return bool(why_regression(*parse_column(text, decimal)))


def _with_one_header(cells: Cells, hints: Hints) -> Cells:
    """Returns the table without the repeats of its first row, if that is a header."""
    joined = without_repeated_headers(cells)
    if joined is cells:
        return cells
    header = hints.header
    if header is None:
        may_be_example = any(map(is_number, cells.row(0)))  # whose repeats then speak against a header
        header = has_header(cells if may_be_example else joined, hints.label)
    return joined if header else cells


def _without_header(cells: Cells, header: bool) -> tuple[list[str] | None, Cells]:
    """Returns the columns' names, if there is a header, and the rows below it."""
    if not header:
        return None, cells
    if cells.height == 1:
        raise UserError(f"{cells.file} has a header and no rows. Give a file with one example a row.")
    return [tidy(cell) for cell in cells.row(0)], cells.rows(1)
