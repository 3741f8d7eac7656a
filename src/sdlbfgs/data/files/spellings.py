"""Tells which spellings are one value: those that differ only in case, spaces, quotes or a final period."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

_PAIRS = ({"y", "n"}, {"t", "f"}, {"m", "f"})  # letters that stand for words


def tidy(text: str) -> str:
    """Returns a text with single spaces and with its accents composed."""
    return " ".join(unicodedata.normalize("NFC", text).split())


def fold(text: str) -> str:
    """Returns the form that all spellings of a value share."""
    plain = unicodedata.normalize("NFKC", text)
    return re.sub("[\\s'\"`\u2018\u2019\u201c\u201d]", "", plain).removesuffix(".").casefold() or text


def merge(counts: Counter[str]) -> list[str]:
    """Returns the commonest spelling of each value."""
    groups: dict[str, list[str]] = {}
    for text, _ in counts.most_common():
        groups.setdefault(fold(text), []).append(text)
    varied = [group for group in groups.values() if len(group) > 1]
    in_any_spelling = sum(counts[text] for group in varied for text in group)
    in_rarer_spellings = sum(counts[text] for group in varied for text in group[1:])
    both_are_common = 10 * in_rarer_spellings >= in_any_spelling
    are_letters = all(len(text) == 1 for group in varied for text in group) and groups.keys() - {""} not in _PAIRS
    if both_are_common and (are_letters or len(groups) == 1):  # so the file plainly tells them apart
        return list(counts)
    return [group[0] for group in groups.values()]


class Spellings:
    """Finds a text among known values, in any of its spellings."""

    def __init__(self, values: Iterable[str]) -> None:
        self._exact = {tidy(value): number for number, value in enumerate(values)}
        folded = Counter(map(fold, self._exact))
        self._folded = {fold(value): number for value, number in self._exact.items()}
        if len(folded) < len(self._exact):  # then `b` is not `B`, even where only one of them is known
            self._folded = {key: number for key, number in self._folded.items() if folded[key] == 1 and len(key) > 1}

    def find(self, text: str) -> int:
        """Returns the position of the name that this text spells, or -1."""
        forms = tidy(text), f"'{tidy(text)}'"  # one file's quotes may have been read as part of its values
        return next((self._exact[form] for form in forms if form in self._exact), self._folded.get(fold(text), -1))
