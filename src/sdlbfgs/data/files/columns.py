"""Turns a table's cells into numbers, in a way that is learnt from the training file and kept for later files."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sdlbfgs.data.files.dates import parse_date
from sdlbfgs.data.files.header import count_subheaders, find_column, has_header
from sdlbfgs.data.files.kinds import Kind, category, find_kind, numbers_the_rows
from sdlbfgs.data.files.numbers import Decimal, find_decimal, is_number, parse_column
from sdlbfgs.data.files.regression import why_regression
from sdlbfgs.data.files.sections import without_repeated_headers
from sdlbfgs.data.files.spellings import Spellings, tidy
from sdlbfgs.data.files.totals import without_totals
from sdlbfgs.data.files.units import Unit, bare, find_units, without_units
from sdlbfgs.data.limits import check_fits
from sdlbfgs.data.readers.contents import LARGEST_VALUE, MISSING, Cells, Hints, Matrix
from sdlbfgs.errors import UserError

_INDEX_NAMES = ("", "Unnamed: 0")  # of the row numbers that pandas and R write first


@dataclass
class Columns:
    """The reading of a table's columns, which is learnt from the training file and applied to every other."""

    names: list[str] | None
    label: int
    kinds: list[Kind]
    decimal: Decimal
    loose: bool = False  # whether other spellings of a category count as it
    missing: dict[int, str] = field(default_factory=dict)  # a column's own word for a missing number
    units: dict[int, Unit] = field(default_factory=dict)
    subheaders: list[list[str]] = field(default_factory=list)  # the rows between the header and the examples

    @classmethod
    def learn(cls, cells: Cells, hints: Hints, ignore: list[str], keep: list[str]) -> tuple["Columns", list[str]]:
        """Finds the header, the label and each column's kind. Returns them with notes on what it chose."""
        width = cells.text.shape[1]
        if width < 2:
            raise UserError(
                f"{cells.file} has one column. Give features and a label, parted by commas, semicolons or tabs."
            )
        cells = _with_one_header(cells, hints)
        written, cells = cells, without_units(cells, units := find_units(cells))
        header = has_header(cells, hints.label) if hints.header is None else hints.header
        names = _without_header(written, header)[0]
        count = count_subheaders(cells.text[1:]) if header and cells.header is None else 0
        cells, subheaders = _from_row(cells, header + count), written.text[1 : 1 + count].tolist()
        label = find_column(cells, names, "dataset.label", hints.label) if hints.label else width - 1
        unused = {label, *(find_column(cells, names, "dataset.ignore", name) for name in ignore)}
        kept = {find_column(cells, names, "dataset.keep", name) for name in keep}
        if names and names[0] in _INDEX_NAMES and 0 not in kept:
            unused.add(0)
        columns = cls(names, label, [False] * width, hints.decimal or find_decimal(cells, None), loose=True)
        cells = without_totals(cells, columns.decimal)
        if label in units and not why_regression(
            Matrix(cells.file, None, cells.text[:, label], decimal=columns.decimal)
        ):
            del units[label]  # classes keep their spelling
        columns.units, columns.subheaders, counters = units, subheaders, []
        for k in sorted(set(range(width)) - unused):
            columns.kinds[k], word = find_kind(cells.text[:, k], columns.decimal, k in cells.nominal)
            columns.missing |= {k: word} if word else {}
            name = names[k] if names else ""
            if columns.kinds[k] is True and k not in kept and numbers_the_rows(name, cells.text[:, k], columns.decimal):
                counters.append(k)
        if not any(columns.kinds):
            raise UserError(f"{cells.file} has no column of numbers or categories beside the labels. Add features.")
        if len(counters) == sum(map(bool, columns.kinds)):  # then it is a time, or nothing could be learnt anyway
            counters = []
        for k in counters:
            columns.kinds[k] = False
        return columns, columns._notes(cells.delimiter, counters)

    def apply_to_own(self, cells: Cells, rules: int) -> Matrix:
        """Turns the cells of the training file into a matrix."""
        if self.names and rules > 3:
            cells = without_repeated_headers(cells)
        cells = _from_row(_without_header(cells, bool(self.names))[1], len(self.subheaders))
        if cells.text.shape[1] != len(self.kinds):
            raise UserError(f"{cells.file} has changed since this run began. Restore it, or start a new run.")
        cells = without_units(cells, self.units)
        if rules > 3:
            cells = without_totals(cells, self.decimal)
        return self._encode(cells, list(range(len(self.kinds))), self.decimal)

    @classmethod
    def of_numbers(cls, count: int) -> "Columns":
        return cls(None, count, [*[True] * count, False], "point")

    def apply(self, cells: Cells, rules: int, skips_totals: bool) -> Matrix:
        """Columns are found by name where both files have a header, and else by position."""
        first = [tidy(cell) for cell in cells.text[0].tolist()]
        header = cells.header or self._looks_like_header(first)
        if header and rules > 3:
            cells = without_repeated_headers(cells)
        names, cells = _without_header(cells, header)
        positions = self._by_name(cells, names) if names and self.names else self._by_position(cells)
        for row in self.subheaders if names else ():
            cells = _from_row(cells, len(cells.text) > 1 and set(cells.text[0].tolist()) <= set(row))
        cells = without_units(
            cells, {at: self.units[k] for k, at in enumerate(positions) if k in self.units and at is not None}
        )
        decimal = find_decimal(cells, self.decimal)
        if skips_totals and rules > 3:
            cells = without_totals(cells, decimal)
        return self._encode(cells, positions, decimal)

    def _looks_like_header(self, first: list[str]) -> bool:
        used = [name for name, kind in zip(self.names or (), self.kinds, strict=False) if kind]
        is_amount = any(
            is_number(bare(cell, unit)) for unit in self.units.values() for cell in first if not is_number(cell)
        )
        words = sum(cell not in MISSING and not is_number(cell) for cell in first) * (not is_amount)
        all_words = words == len(first) and True in self.kinds and not set(first) & set(self.missing.values())
        return all_words or (2 * len(set(used) & set(first)) > len(used) > 0 and (words > 0 or set(used) <= set(first)))

    def _by_name(self, cells: Cells, names: list[str]) -> list[int | None]:
        assert self.names
        places: dict[str, list[int]] = {}
        for position, name in enumerate(names):
            places.setdefault(name.casefold(), []).append(position)
        positions = [(places.get(name.casefold()) or [None]).pop(0) for name in self.names]  # type: ignore[list-item]
        for name, kind, found in zip(self.names, self.kinds, positions, strict=True):
            if kind and found is None:
                raise UserError(f"{cells.file} has no column {name!r}, which the training file has. Add it.")
        return list(positions)

    def _by_position(self, cells: Cells) -> list[int | None]:
        width, own = cells.text.shape[1], len(self.kinds)
        if width not in (own, own - 1):
            raise UserError(
                f"{cells.file} has {width:,} columns, and the training file has {own - 1:,} and the label. "
                "Give the same."
            )
        return [k if width == own or k < self.label else None if k == self.label else k - 1 for k in range(own)]

    def _encode(self, cells: Cells, positions: list[Any], decimal: Decimal) -> Matrix:
        """Missing numbers become NaN here, and the training rows' mean later."""
        widths = [len(kind) if isinstance(kind, list) else int(bool(kind)) for kind in self.kinds]
        check_fits(8 * len(cells.text) * sum(widths), cells.file)
        features, start = np.zeros((len(cells.text), sum(widths)), order="F"), 0
        matrix = Matrix(cells.file, features, None, self._title(self.label), cells.lines, decimal=decimal)
        matrix.notes += cells.notes
        matrix.warnings += cells.warnings
        for k, (kind, position, width) in enumerate(zip(self.kinds, positions, widths, strict=True)):
            if isinstance(kind, list):
                codes = self._codes(cells.text[:, position].tolist(), kind, self._title(k), matrix)
                features[:, start : start + width] = codes[:, None] == range(width)
            elif kind:
                features[:, start] = self._numbers(cells, k, position, decimal)
            start += width
        if (position := positions[self.label]) is not None and (cells.text[:, position] != "").any():
            matrix.labels, matrix.nominal = cells.text[:, position].copy(), position in cells.nominal
        matrix.note_missing()
        return matrix

    def _codes(self, text: list[str], categories: list[str], title: str, matrix: Matrix) -> np.ndarray:
        spellings, counts = Spellings(categories, self.loose), Counter(text)
        codes = {cell: spellings.find(category(cell)) for cell in counts}
        if respelt := [repr(cell) for cell, code in codes.items() if code >= 0 and categories[code] != category(cell)]:
            matrix.notes.append(f"{title} has other spellings of its values: {shortened(respelt, 3)}")
        if unseen := [cell for cell, code in codes.items() if code < 0]:
            matrix.warnings.append(
                f"{matrix.file.name}, {title}: {sum(counts[cell] for cell in unseen):,} of {len(text):,} rows have a "
                f"value that training never saw ({shortened([repr(cell[:40]) for cell in unseen], 3)})"
            )
        return np.array([codes[cell] for cell in text])

    def _numbers(self, cells: Cells, k: int, position: int, decimal: Decimal) -> np.ndarray:
        text, kind = cells.text[:, position], self.kinds[k]
        if isinstance(kind, str):
            values = np.array([parse_date(cell, kind) for cell in text.tolist()], dtype=np.float64)
            numbers, expected = ~np.isnan(values), f"a date of the form {kind}"
        else:
            (values, numbers), expected = parse_column(text, decimal), "a finite number"
        for row in np.flatnonzero(~numbers | ~(np.abs(values) <= LARGEST_VALUE)):
            if text[row] not in MISSING and text[row] != self.missing.get(k):
                raise UserError(
                    f"{cells.file}, line {cells.lines[row]:,}, {self._title(k)}: {text[row][:40]!r} is not {expected}. "
                    "Mend it, leave the cell empty if it is missing, or leave the column out with dataset.ignore."
                )
            values[row] = np.nan
        return values

    def _title(self, k: int) -> str:
        return f"column {k + 1}" + (f" ({self.names[k]!r})" if self.names and self.names[k] else "")

    def _notes(self, delimiter: str, counters: list[int]) -> list[str]:
        kinds = {self._title(k): kind for k, kind in enumerate(self.kinds) if k != self.label and k not in counters}
        lists = {
            "one-hot text in {}": [title for title, kind in kinds.items() if isinstance(kind, list)],
            "dates as days in {}": [f"{title} as {kind}" for title, kind in kinds.items() if isinstance(kind, str)],
            "left out {}": [title for title, kind in kinds.items() if not kind],
            "left out {} as row numbers (or set dataset.keep)": list(map(self._title, counters)),
            "a missing number is {}": [f"{word[:40]!r} in {self._title(k)}" for k, word in self.missing.items()],
            "numbers with a unit, brackets or a trailing minus in {}": list(map(self._title, sorted(self.units))),
            "skipped {} as part of the header": [repr(",".join(row)[:40]) for row in self.subheaders],
        }
        return [
            *["no header"] * (not self.names),
            *[f"decimal {self.decimal}"] * (self.decimal == "comma" or delimiter == ";"),
            *(note.format(shortened(items)) for note, items in lists.items() if items),
        ]

    def is_number(self) -> np.ndarray:
        """Returns for each feature whether it is a number, and not a category's indicator."""
        return np.concatenate(
            [[False] * len(kind) if isinstance(kind, list) else [True] for kind in self.kinds if kind]
        )


def shortened(items: list[str], most: int = 10) -> str:
    return ", ".join(items[:most]) + (f" and {len(items) - most:,} more" if len(items) > most else "")


def _with_one_header(cells: Cells, hints: Hints) -> Cells:
    """Returns the table without the repeats of its first row, if that is a header."""
    joined = without_repeated_headers(cells)
    if joined is cells:
        return cells
    header = hints.header
    if header is None:
        may_be_example = any(map(is_number, cells.text[0].tolist()))  # whose repeats then speak against a header
        header = has_header(cells if may_be_example else joined, hints.label)
    return joined if header else cells


def _without_header(cells: Cells, header: bool) -> tuple[list[str] | None, Cells]:
    if not header:
        return None, cells
    if len(cells.text) == 1:
        raise UserError(f"{cells.file} has a header and no rows. Give a file with one example a row.")
    return [tidy(cell) for cell in cells.text[0].tolist()], _from_row(cells, 1)


def _from_row(cells: Cells, row: int) -> Cells:
    return replace(cells, text=cells.text[row:], lines=cells.lines[row:])
