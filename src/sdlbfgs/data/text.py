"""`dataset=text`: the next character of a text. The windows do not overlap, so a pass reads the text once."""

from pathlib import Path

import numpy as np
from pydantic import PositiveInt

from sdlbfgs.data.dataset import Dataset, Examples
from sdlbfgs.data.files.preprocessing import Preprocessing
from sdlbfgs.data.limits import check_fits
from sdlbfgs.data.readers.streams import UnknownFormat, find_encoding, open_text
from sdlbfgs.errors import UserError

TEST_SHARE = 10  # the last of so many parts
MOST_CONTROLS = 0.02  # of the characters, past which the file is no text
UNKNOWN = "\N{REPLACEMENT CHARACTER}"  # the last class, for characters that only the test part has


def load(path: Path | None, window: PositiveInt, encoding: str | None) -> Dataset:
    title, text = (path.name, _read(path, encoding)) if path else ("Python's help texts", _help_texts())
    count = (len(text) - 1) // window
    if count < 2:
        remedy = f"Set dataset.window={most} or less, or give" if (most := (len(text) - 1) // 2) else "Give"
        raise UserError(
            f"{title} has {len(text):,} characters, too few for a window of {window:,} to train on and another to "
            f"test. {remedy} a longer text."
        )
    cut = count - max(1, count // TEST_SHARE)
    codes = np.frombuffer(text.encode("utf-32-le", "surrogatepass"), np.uint32)[: count * window + 1]
    known = np.flatnonzero(np.bincount(codes[: cut * window + 1]))
    numbers = np.full(codes.max() + 1, len(known))
    numbers[known] = np.arange(len(known))
    symbols = numbers[codes]
    inputs, targets = (part.reshape(count, window) for part in (symbols[:-1], symbols[1:]))
    description = (
        f"Read {title}: {len(text):,} characters of {len(known):,} kinds, as {cut:,} windows of {window:,} to train "
        f"on and the last {count - cut:,} to test."
    )
    train, test = Examples(inputs[:cut], targets[:cut]), Examples(inputs[cut:], targets[cut:])
    return Dataset(title, train, test, [*map(chr, known), UNKNOWN], Preprocessing([window], integers=True), description)


def _help_texts() -> str:
    from pydoc_data.topics import topics

    return "".join(dict.fromkeys(topics.values()))


def _read(path: Path, encoding: str | None) -> str:
    binary = UserError(f"{path} is a binary file, not text. Save its text as UTF-8, and name that file.")
    if path.is_file():
        check_fits(4 * path.stat().st_size, path)
    try:
        with open_text(path, find_encoding(path, encoding, allows_strays=True)) as stream:
            text = stream.read().replace("\r\n", "\n")
    except UnknownFormat:
        raise binary from None
    if not text.strip():
        raise UserError(f"{path} is empty. Name a file with text in it, or leave out dataset.path.")
    head = text[:100_000]
    if sum(character < " " and not character.isspace() for character in head) > MOST_CONTROLS * len(head):
        raise binary
    return text
