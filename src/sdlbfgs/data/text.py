"""Loads `dataset=text`, whose task is the next character. Its windows do not overlap, so a pass reads the text once."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from pydantic import PositiveInt

from sdlbfgs.data.dataset import Dataset, Examples
from sdlbfgs.data.files.preprocessing import Preprocessing
from sdlbfgs.data.limits import check_fits
from sdlbfgs.data.readers.decoding import IF_UTF_16, checked_encoding, open_text
from sdlbfgs.data.readers.streams import UnknownFormat
from sdlbfgs.errors import UserError

TEST_SHARE = 10  # the last of so many parts
MOST_CONTROLS = 0.02  # of the first piece's characters, past which the file is no text
PIECE = 100_000  # characters. The text is never held whole, so only its symbols take memory.
BYTES_A_CHARACTER = 9  # `check_fits` allows for three times this. A symbol takes 8, and a validation split 16 more.
UNKNOWN = "\N{REPLACEMENT CHARACTER}"  # the last class, for characters that only the test part has


def load(path: Path | None, window: PositiveInt, encoding: str | None) -> Dataset:
    """Cuts a text into windows, and sets the last ones aside to test."""
    title = path.name if path else "Python's help texts"
    read_pieces: Callable[[], Iterable[str]] = _help_texts
    if path:
        read_pieces = partial(_pieces, path, _codec_of_text(path, encoding))
    length = sum(map(len, read_pieces()))
    if path:
        check_fits(BYTES_A_CHARACTER * length, path)
    return from_code_points(title, _code_points(read_pieces(), length), window, unit="characters")


def from_code_points(title: str, codes: np.ndarray, window: int, unit: str) -> Dataset:
    """Returns the dataset of a text, whose array of code points it renumbers in place."""
    length = len(codes)
    windows = _count_windows(title, length, window)
    train_windows = windows - max(1, windows // TEST_SHARE)

    symbols = codes[: windows * window + 1]
    alphabet = _renumber(symbols, train_length=train_windows * window + 1)
    inputs = symbols[:-1].reshape(windows, window)
    targets = symbols[1:].reshape(windows, window)
    train = Examples(inputs[:train_windows], targets[:train_windows])
    test = Examples(inputs[train_windows:], targets[train_windows:])
    description = (
        f"Read {title}: {length:,} {unit} of {len(alphabet):,} kinds, as {train.size:,} windows of {window:,} to "
        f"train on and the last {test.size:,} to test."
    )
    return Dataset(title, train, test, [*alphabet, UNKNOWN], Preprocessing([window], integers=True), description)


def _help_texts() -> Iterable[str]:
    from pydoc_data.topics import topics

    return dict.fromkeys(topics.values())


def _pieces(path: Path, encoding: str) -> Iterator[str]:
    with open_text(path, encoding) as stream:
        while piece := stream.read(PIECE):
            yield piece


def _codec_of_text(path: Path, given: str | None) -> str:
    """Returns the codec that reads a file. It refuses a file that is empty or binary."""
    binary = UserError(f"{path} is a binary file, not text. Save its text as UTF-8, and name that file. {IF_UTF_16}")
    try:
        encoding = checked_encoding(path, given)
    except UnknownFormat:
        raise binary from None
    if all(piece.isspace() for piece in _pieces(path, encoding)):
        raise UserError(f"{path} is empty. Name a file with text in it, or leave out dataset.path.")
    head = next(_pieces(path, encoding))
    controls = sum(character < " " and not character.isspace() for character in head)
    if controls > MOST_CONTROLS * len(head):
        raise binary
    return encoding


def _count_windows(title: str, length: int, window: int) -> int:
    windows = (length - 1) // window
    if windows < 2:
        widest = (length - 1) // 2
        remedy = f"Set dataset.window={widest} or less, or give" if widest else "Give"
        raise UserError(
            f"{title} has {length:,} characters, too few for a window of {window:,} to train on and another to "
            f"test. {remedy} a longer text."
        )
    return windows


def _code_points(pieces: Iterable[str], length: int) -> np.ndarray:
    codes = np.zeros(length, dtype=np.int64)  # as the model takes them, so that training needs no copy
    start = 0
    for piece in pieces:
        codes[start : start + len(piece)] = np.frombuffer(piece.encode("utf-32-le", "surrogatepass"), np.uint32)
        start += len(piece)
    return codes


def _renumber(codes: np.ndarray, train_length: int) -> list[str]:
    """Replaces each code point by its position in the training part's alphabet, and returns that alphabet."""
    known = np.flatnonzero(np.bincount(codes[:train_length]))
    positions = np.full(codes.max() + 1, len(known))
    positions[known] = np.arange(len(known))
    for start in range(0, len(codes), PIECE):
        piece = codes[start : start + PIECE]
        piece[:] = positions[piece]
    return [chr(code) for code in known]
