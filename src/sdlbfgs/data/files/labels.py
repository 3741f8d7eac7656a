"""From labels, as a file spells them, to the numbers of classes."""

import math
from dataclasses import dataclass

import numpy as np

from sdlbfgs.data.files.columns import shortened
from sdlbfgs.data.files.header import tidy
from sdlbfgs.data.files.numbers import parse_number
from sdlbfgs.data.readers.contents import Matrix
from sdlbfgs.errors import UserError

MOST_CLASSES = 50_000
UNKNOWN = -1


@dataclass
class Labels:
    classes: list[str]
    positive: list[str] | None = None  # the labels of class 1, where all others are class 0

    @classmethod
    def learn(cls, matrix: Matrix, positive: list[str]) -> "Labels":
        if matrix.labels is None:
            raise UserError(f"{matrix.file} has no labels in {matrix.label_source}. Add them, or set dataset.label.")
        spellings: dict[float | str, str] = {}
        for text in _distinct(matrix):
            spellings.setdefault(_key(text), text)
        keys = sorted(spellings, key=lambda key: (isinstance(key, str), key))
        classes, source = [spellings[key] for key in keys], f"{matrix.file}: {matrix.label_source}"
        if positive:
            return cls._one_against_rest(classes, positive, source)
        if len(classes) < 2:
            raise UserError(f"{source} has one class only, {classes[0]!r}. Add another, or set dataset.label.")
        fractions = len(keys) > 20 and any(isinstance(key, float) and not key.is_integer() for key in keys)
        if fractions or len(classes) > min(MOST_CLASSES, max(5, len(matrix.labels) / 2)):
            raise UserError(
                f"{source} has {len(classes):,} different values in {len(matrix.labels):,} rows, so they are not "
                "classes. Name the labels with dataset.label."
            )
        return cls(classes)

    @classmethod
    def _one_against_rest(cls, classes: list[str], wanted: list[str], source: str) -> "Labels":
        positive = []
        for text in wanted:
            exact = [name for name in classes if _key(name) == _key(text)]
            if not (matches := exact or [name for name in classes if name.casefold() == text.casefold()]):
                raise UserError(
                    f"{source} has no label {text!r}. Set dataset.positive to some of: {shortened(classes)}."
                )
            positive += [name for name in matches if name not in positive]
        if not (rest := [name for name in classes if name not in positive]):
            raise UserError(f"{source} has no label outside dataset.positive, so there is one class only. Name fewer.")
        name = "|".join(positive)
        return cls([rest[0] if len(rest) == 1 else f"not {name}", name], positive)

    def encode(self, matrix: Matrix) -> np.ndarray:
        """A label that training did not see is `UNKNOWN`."""
        assert matrix.labels is not None
        if self.positive:
            known, default = dict.fromkeys(map(_key, self.positive), 1), 0
        else:
            known, default = {_key(name): number for number, name in enumerate(self.classes)}, UNKNOWN
        codes = {text: known.get(_key(text), default) for text in _distinct(matrix)}
        return np.fromiter(map(codes.__getitem__, matrix.labels), np.int64, len(matrix.labels))


def _key(text: str) -> float | str:
    """+1, 1 and 1.0 are one label."""
    number = parse_number(text, "comma" if "," in text else "point")
    return number if number is not None and not (abs(number) >= 2**53 and text.isdigit()) else tidy(text)


def _distinct(matrix: Matrix) -> list[str]:
    assert matrix.labels is not None
    distinct = list(dict.fromkeys(matrix.labels))
    for text in distinct:
        key = _key(text)
        several = matrix.first_index is not None and "," in text
        if several or text in ("", "?", "#N/A") or (isinstance(key, float) and not math.isfinite(key)) or "\n" in text:
            fault = "is missing" if not text else f"{text[:40]!r} is not one class"
            row = int(np.argmax(matrix.labels == text))
            raise UserError(f"{matrix.place(row)}: the label {fault}. Give the row one label, or remove it.")
    return distinct
