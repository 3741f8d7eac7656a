"""Turns labels, as a file spells them, into the numbers of classes."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sdlbfgs.data.files.columns import shortened
from sdlbfgs.data.files.numbers import is_number, parse_number
from sdlbfgs.data.files.spellings import Spellings, fold, merge, tidy
from sdlbfgs.data.readers.contents import MISSING, Matrix
from sdlbfgs.errors import UserError

MOST_CLASSES = 50_000
UNKNOWN = -1
_MAY_BE_CLASSES = ("-", "--", ".", "None", "na")  # so they are missing only among numbers


def find_unlabelled(labels: np.ndarray, classes: Sequence[str]) -> np.ndarray:
    """Returns for each row whether its label is missing. A label among `classes` never is."""
    distinct = set(labels.tolist())
    missing = distinct & set(MISSING)
    others = distinct - set(MISSING)
    if not others or not all(map(is_number, others)):
        missing -= set(_MAY_BE_CLASSES)
    if len(others) > 2 and all(re.fullmatch("[A-Z]{2}", text) for text in others):
        missing.discard("NA")  # North America, or Namibia
    return np.isin(labels, np.array(sorted(missing - set(classes)), dtype=labels.dtype))


@dataclass
class Labels:
    """The classes of a file, which turn its labels into class numbers."""

    classes: list[str]
    positive: list[str] | None = None  # the labels of class 1, where all others are class 0

    @property
    def names(self) -> list[str]:
        """The labels that are known by name."""
        return self.positive or self.classes

    @classmethod
    def learn(cls, matrix: Matrix, positive: list[str]) -> "Labels":
        """Finds the classes of the training file. If `positive` names labels, they stand against all the rest."""
        assert matrix.labels is not None
        spellings: dict[float | str, str] = {}
        words: Counter[str] = Counter()
        for text, count in _counted(matrix).items():
            key = _key(text)
            spellings.setdefault(key, text)
            if isinstance(key, str):
                words[key] += count
        merged = merge(words)
        others = [repr(word) for word in sorted(words.keys() - set(merged))]
        if others:
            matrix.notes.append(f"the labels have other spellings of the classes: {shortened(others, 3)}")
        numbers = sorted(key for key in spellings if isinstance(key, float))
        classes = [spellings[number] for number in numbers] + [spellings[word] for word in sorted(merged)]
        source = f"{matrix.file}: {matrix.label_source}"
        if positive:
            return cls._one_against_rest(classes, positive, source)
        if len(classes) < 2:
            raise UserError(f"{source} has one class only, {classes[0]!r}. Add another, or set dataset.label.")
        if len(classes) > min(MOST_CLASSES, max(5, len(matrix.labels) / 2)):
            raise UserError(
                f"{source} has {len(classes):,} different values in {len(matrix.labels):,} rows, so they are not "
                "classes. Name the labels with dataset.label, or for a regression set dataset.task=regression."
            )
        return cls(classes)

    @classmethod
    def _one_against_rest(cls, classes: list[str], wanted: list[str], source: str) -> "Labels":
        positive = []
        for text in wanted:
            exact = [name for name in classes if _key(name) == _key(text)]
            matches = exact or [name for name in classes if fold(name) == fold(text)]
            if not matches:
                raise UserError(
                    f"{source} has no label {text!r}. Set dataset.positive to some of: {shortened(classes)}."
                )
            positive += [name for name in matches if name not in positive]
        rest = [name for name in classes if name not in positive]
        if not rest:
            raise UserError(f"{source} has no label outside dataset.positive, so there is one class only. Name fewer.")
        name = "|".join(positive)
        return cls([rest[0] if len(rest) == 1 else f"not {name}", name], positive)

    def encode(self, matrix: Matrix) -> np.ndarray:
        """Returns each row's class number, or `UNKNOWN` for a label that training did not see."""
        assert matrix.labels is not None
        names = self.names
        counts = _counted(matrix)
        known = {_key(name): number for number, name in enumerate(names)}
        # The other classes of `positive` are not kept, so the file must show whether `A` is the positive `a`.
        lookalikes = _told_apart(counts) if self.positive else []
        spellings = Spellings(dict.fromkeys([*names, *lookalikes]))
        codes = {text: known.get(_key(text), spellings.find(text)) for text in counts}
        codes = {text: code if code < len(names) else UNKNOWN for text, code in codes.items()}
        if self.positive:
            codes = {text: int(code != UNKNOWN) for text, code in codes.items()}
        return np.fromiter(map(codes.__getitem__, matrix.labels.tolist()), np.int64, len(matrix.labels))


def _told_apart(counts: Counter[str]) -> list[str]:
    """Returns a file's labels if it tells apart some that differ only in spelling, and else none."""
    values = merge(counts)
    return values if len(set(map(fold, values))) < len(values) else []


def _key(text: str) -> float | str:
    """Returns what identifies a label, so that +1, 1 and 1.0 are one."""
    number = parse_number(text, "comma" if "," in text else "point")
    if number is None or (abs(number) >= 2**53 and text.isdigit()):  # a float would merge such long codes
        return tidy(text)
    return number


def _counted(matrix: Matrix) -> Counter[str]:
    """Counts the labels, and refuses one that cannot be a class."""
    assert matrix.labels is not None
    counts = Counter(matrix.labels.tolist())
    for text in counts:
        key = _key(text)
        several = matrix.first_index is not None and "," in text
        if several or (isinstance(key, float) and not math.isfinite(key)) or "\n" in text:
            row = int(np.argmax(matrix.labels == text))
            raise UserError(
                f"{matrix.place(row)}: the label {text[:40]!r} is not one class{', but several labels' * several}. "
                "Give the row one label, or remove it."
            )
    return counts
