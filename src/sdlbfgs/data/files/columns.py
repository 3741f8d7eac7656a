"""Turns a table's cells into numbers, in a way that is learnt from the training file and kept for later files."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sdlbfgs.data.files.header import find_column, has_header, tidy
from sdlbfgs.data.files.numbers import MISSING, Decimal, find_decimal, is_number, parse_column
from sdlbfgs.data.limits import check_fits
from sdlbfgs.data.readers.contents import LARGEST_VALUE, Cells, Hints, Matrix
from sdlbfgs.errors import UserError

MOST_CATEGORIES = 1000
_INDEX_NAMES = ("", "Unnamed: 0")  # of the row numbers that pandas and R write first


@dataclass
class Columns:
    names: list[str] | None
    label: int
    kinds: list[list[str] | bool]  # of each column: True for numbers, its categories for text, False if it is unused
    decimal: Decimal

    @classmethod
    def learn(cls, cells: Cells, hints: Hints, ignore: list[str]) -> tuple["Columns", Matrix]:
        width = cells.text.shape[1]
        if width < 2:
            raise UserError(
                f"{cells.file} has one column. Give features and a label, parted by commas, semicolons or tabs."
            )
        header = has_header(cells, hints.label) if hints.header is None else hints.header
        names, cells = _without_header(cells, header)
        label = find_column(cells, names, "dataset.label", hints.label) if hints.label else width - 1
        unused = {label, *(find_column(cells, names, "dataset.ignore", name) for name in ignore)}
        if names and names[0] in _INDEX_NAMES:
            unused.add(0)
        columns = cls(names, label, [], hints.decimal or find_decimal(cells, None))
        columns.kinds = [k not in unused and columns._learn_kind(cells, k) for k in range(width)]
        if not any(columns.kinds):
            raise UserError(f"{cells.file} has no column of numbers or categories beside the labels. Add features.")
        matrix = columns._encode(cells, list(range(width)), columns.decimal)
        matrix.notes += columns._notes(matrix.features, cells.delimiter)
        return columns, matrix

    @classmethod
    def of_numbers(cls, count: int) -> "Columns":
        return cls(None, count, [*[True] * count, False], "point")

    def apply(self, cells: Cells, header: bool | None = None) -> Matrix:
        """Columns are found by name where both files have a header, and else by position."""
        first = [tidy(cell) for cell in cells.text[0].tolist()]
        if header is None:
            header = self._looks_like_header(first)
        names, cells = _without_header(cells, header)
        positions = self._by_name(cells, names) if names and self.names else self._by_position(cells)
        return self._encode(cells, positions, find_decimal(cells, self.decimal))

    def _looks_like_header(self, first: list[str]) -> bool:
        used = [name for name, kind in zip(self.names or (), self.kinds, strict=False) if kind]
        words = sum(cell not in MISSING and not is_number(cell) for cell in first)
        all_words = words == len(first) and sum(kind is True for kind in self.kinds) > 0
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

    def _learn_kind(self, cells: Cells, k: int) -> list[str] | bool:
        text = cells.text[:, k]
        numbers = parse_column(text, self.decimal)[1]
        if numbers.all():
            return True
        words = Counter(cell for cell in text[~numbers].tolist() if cell not in MISSING)
        if not words:
            return bool(numbers.any())
        categories = sorted({_category(cell) for cell in set(text.tolist())})
        # Numbers with a stray word are a fault, which encoding will name. Codes such as 2, 4 and "more" are not.
        codes = len(categories) <= 20 and min(words.values()) >= max(2, len(text) / 20)
        if numbers.sum() >= words.total() and not codes:
            return True
        return categories if len(categories) <= min(MOST_CATEGORIES, max(10, len(text) / 2)) else False

    def _encode(self, cells: Cells, positions: list[Any], decimal: Decimal) -> Matrix:
        """Missing numbers become NaN here, and the training rows' mean later."""
        widths = [len(kind) if isinstance(kind, list) else int(kind) for kind in self.kinds]
        check_fits(8 * len(cells.text) * sum(widths), cells.file)
        features, start = np.zeros((len(cells.text), sum(widths)), order="F"), 0
        for k, (kind, position, width) in enumerate(zip(self.kinds, positions, widths, strict=True)):
            if isinstance(kind, list):
                codes, text = {name: code for code, name in enumerate(kind)}, cells.text[:, position].tolist()
                known = {cell: codes.get(_category(cell), -1) for cell in set(text)}
                features[:, start : start + width] = np.array([known[cell] for cell in text])[:, None] == range(width)
            elif kind:
                features[:, start] = self._numbers(cells, k, position, decimal)
            start += width
        labels = None if positions[self.label] is None else cells.text[:, positions[self.label]].copy()
        if labels is not None and (labels == "").all():
            labels = None
        return Matrix(cells.file, features, labels, self._title(self.label), cells.lines, notes=list(cells.notes))

    def _numbers(self, cells: Cells, k: int, position: int, decimal: Decimal) -> np.ndarray:
        text = cells.text[:, position]
        values, numbers = parse_column(text, decimal)
        for row in np.flatnonzero(~numbers | ~(np.abs(values) <= LARGEST_VALUE)):
            if text[row] not in MISSING:
                raise UserError(
                    f"{cells.file}, line {cells.lines[row]:,}, {self._title(k)}: {text[row][:40]!r} is not a finite "
                    "number. Mend it, leave the cell empty if it is missing, or leave the column out with "
                    "dataset.ignore."
                )
            values[row] = np.nan
        return values

    def _title(self, k: int) -> str:
        return f"column {k + 1}" + (f" ({self.names[k]!r})" if self.names and self.names[k] else "")

    def _notes(self, features: np.ndarray, delimiter: str) -> list[str]:
        text = [self._title(k) for k, kind in enumerate(self.kinds) if isinstance(kind, list)]
        unused = [self._title(k) for k, kind in enumerate(self.kinds) if not kind and k != self.label]
        missing = int(np.isnan(features).sum())
        notes = {
            "no header": not self.names,
            f"decimal {self.decimal}": self.decimal == "comma" or delimiter == ";",
            f"one-hot text in {shortened(text)}": text,
            f"left out {shortened(unused)}": unused,
            f"{missing:,} missing numbers get their column's mean": missing,
        }
        return [note for note, applies in notes.items() if applies]

    def is_number(self) -> np.ndarray:
        """For each feature, whether it is a number and not a category's indicator."""
        return np.concatenate(
            [[False] * len(kind) if isinstance(kind, list) else [True] for kind in self.kinds if kind]
        )


def shortened(items: list[str], most: int = 10) -> str:
    return ", ".join(items[:most]) + (f" and {len(items) - most:,} more" if len(items) > most else "")


def _category(cell: str) -> str:
    return "" if cell in ("NA", "N/A", "#N/A", "?") else tidy(cell)


def _without_header(cells: Cells, header: bool) -> tuple[list[str] | None, Cells]:
    if not header:
        return None, cells
    if len(cells.text) == 1:
        raise UserError(f"{cells.file} has a header and no rows. Give a file with one example a row.")
    return [tidy(cell) for cell in cells.text[0].tolist()], replace(cells, text=cells.text[1:], lines=cells.lines[1:])
