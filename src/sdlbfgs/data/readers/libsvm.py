"""Reads LIBSVM, whose lines are `label index:value ...`. scikit-learn parses it in pieces, which bounds the memory."""

import io
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np
import scipy.sparse
from numpy.dtypes import StringDType

from sdlbfgs.data.readers.contents import LARGEST_VALUE, Matrix
from sdlbfgs.data.readers.decoding import open_text
from sdlbfgs.errors import UserError

LARGEST_INDEX = 1_000_000_000
PIECE = 1 << 20  # characters
_NUMBER = r"[-+]?[\d.]+(?:[eE][-+]?\d+)?"
_START = re.compile(r"\s*(?:[^\s:;\"]+\s+)?(?:qid:\S+\s+)?-?\d+:[^\s:,;]+(?:\s+-?\d+:|\s*$)")
_INDEX = re.compile(rf"(?<!\S)(\d+):{_NUMBER}(?!\S)")


def is_libsvm(lines: list[str]) -> bool:
    """Tells whether most lines are LIBSVM's rows or bare labels. One is not enough, as a table may hold a time."""
    uncommented = (line.partition("#")[0].strip() for line in lines)
    rows = [row for row in uncommented if row]
    if 2 * sum(map(_has_rising_pairs, rows)) > len(rows) and not any(map(_has_time, rows)):
        return True  # any stray words are named when the file is read
    with_pairs = sum(bool(_START.match(row)) for row in rows)
    bare_labels = sum(bool(re.fullmatch(_NUMBER, row)) for row in rows)
    return with_pairs > 0 and 2 * (with_pairs + bare_labels) >= len(rows)


def _has_rising_pairs(row: str) -> bool:
    indices = [int(index[:12]) for index in _INDEX.findall(row[:200])]
    return len(indices) > 1 and indices == sorted(set(indices)) and bool(re.match(rf"{_NUMBER}[\s,:]", row))


def _has_time(row: str) -> bool:
    return re.search(r"(?<!\S)(0\d:\d\d|\d\d?:0\d)(?!\S)", row[:200]) is not None


def read_libsvm(file: Path, encoding: str, dtype: np.dtype, first_index: int | None, needs_labels: bool) -> Matrix:
    """Reads a sparse matrix. Without `first_index`, indices count from 0 if the file has a 0, and else from 1."""
    values = []
    columns = []
    lengths = []
    labels = []
    lines = []
    with open_text(file, encoding) as stream:
        for numbers, own_labels, rows in _pieces(stream):
            if needs_labels and not all(own_labels):
                unlabelled = own_labels.index("")
                raise _missing_label(rows[unlabelled], numbers[unlabelled], file)
            piece = _parse(rows, numbers, file)
            values.append(piece.data.astype(dtype))
            columns.append(piece.indices.astype(np.int32))
            lengths.append(np.diff(piece.indptr).astype(np.int32))
            labels.append(np.array(own_labels, dtype=StringDType()))
            lines.append(np.array(numbers, dtype=np.uint32))
    data, indices, counts, label_text, line_numbers = map(_joined, (values, columns, lengths, labels, lines))
    offsets = np.concatenate(([0], counts.cumsum()))
    from_zero = bool(len(indices)) and indices.min() == 0
    if from_zero and first_index == 1:
        line = line_numbers[np.searchsorted(offsets, indices.argmin(), side="right") - 1]
        raise UserError(
            f"{file}, line {line:,}: it has index 0, but the training file was read as counting from 1. Number both "
            "files alike, or train with dataset.first_index=0."
        )
    if first_index is None:
        first_index = 0 if from_zero else 1
    indices -= first_index
    shape = len(counts), int(indices.max(initial=0)) + 1
    features = scipy.sparse.csr_matrix((data, indices, offsets), shape=shape)
    given = None if (label_text == "").all() else label_text
    notes = [f"indices count from {first_index}"]
    return Matrix(file, features, given, "each line's first word", line_numbers, first_index=first_index, notes=notes)


def _missing_label(row: str, line: int, file: Path) -> UserError:
    return UserError(
        f"{file}, line {line:,}: it starts with {row.split()[0][:40]!r}, so it has no label, or one with a "
        "weight, and weights are not read. Start each line with its label alone."
    )


def _joined(pieces: list[np.ndarray]) -> np.ndarray:
    """Concatenates the pieces, and frees their memory."""
    whole = np.concatenate(pieces)
    pieces.clear()
    return whole


def _pieces(stream: IO[str]) -> Iterator[tuple[list[int], list[str], list[str]]]:
    """Yields, for each piece of the file, the lines' numbers, their labels as spelt, and the rest of each line."""
    number = 0
    while lines := stream.readlines(PIECE):
        numbers = []
        labels = []
        rows = []
        for line in lines:
            number += 1
            text = line.partition("#")[0].strip(" \t\n\x1a")
            words = text.split(None, 1)
            if not words:
                continue
            unlabelled = ":" in words[0]
            numbers.append(number)
            labels.append("" if unlabelled else words[0])
            rows.append(text if unlabelled else "".join(words[1:]))
        if rows:
            yield numbers, labels, rows


def _parse(rows: list[str], numbers: list[int], file: Path) -> scipy.sparse.csr_matrix:
    try:
        piece = _load(rows)
        if np.abs(piece.data).max(initial=0) <= LARGEST_VALUE and piece.indices.max(initial=0) <= LARGEST_INDEX:
            return piece
    except (ValueError, OverflowError):
        pass
    # scikit-learn refuses unsorted indices, and names no line for a fault.
    return _load([_sorted_row(row, f"{file}, line {number:,}") for row, number in zip(rows, numbers, strict=True)])


def _load(rows: list[str]) -> scipy.sparse.csr_matrix:
    from sklearn.datasets import load_svmlight_file  # scikit-learn takes a second to import

    return load_svmlight_file(io.BytesIO(("0 " + "\n0 ".join(rows)).encode()), zero_based=True)[0]


def _sorted_row(row: str, place: str) -> str:
    """Returns a row with its indices in order, or raises an error that names its fault."""
    entries: dict[int, float] = {}
    for word in row.split():
        name, _, text = word.partition(":")
        if name == "qid":
            continue
        try:
            index, value = int(name), float(text)
        except ValueError:
            remedy = "Mend that line, or copy the file again if it is truncated."
            if ":" not in word:
                remedy = "Remove that stray word. A line has one label, and not several."
            raise UserError(f"{place}: {word[:40]!r} is not index:value. {remedy}") from None
        if not 0 <= index <= LARGEST_INDEX:
            raise UserError(f"{place}: index {index} is not from 0 to the limit, {LARGEST_INDEX:,}. Renumber it.")
        if math.isnan(value) or abs(value) > LARGEST_VALUE:
            raise UserError(f"{place}: index {index} has {text}, which is not a finite number. Replace or remove it.")
        if index in entries:
            raise UserError(f"{place}: index {index} comes twice. Remove one.")
        entries[index] = value
    return " ".join(f"{index}:{entries[index]!r}" for index in sorted(entries))
