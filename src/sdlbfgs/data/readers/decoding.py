"""Opens a file as text, in UTF-8 unless the user names another encoding."""

import codecs
import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from sdlbfgs.data.readers.streams import UnknownFormat, blocks, open_bytes, unknown_format
from sdlbfgs.errors import UserError

LONGEST_LINE = 256 << 20
IF_UTF_16 = "If it is text in UTF-16, set dataset.encoding=utf-16."


def checked_encoding(file: Path, given: str | None) -> str:
    """Returns the codec for `open_text`, and refuses a file that it does not turn into lines of text.

    Since it reads to the end, an archive that unpacks without end is refused before any of it is parsed.
    """
    codec = _codec(given or "utf-8")
    decoder = codecs.getincrementaldecoder(codec)()
    binary = UnknownFormat(f"{unknown_format(file)} {IF_UTF_16}")
    since_newline = 0
    block = b""
    try:
        for block in blocks(file):
            text = decoder.decode(block)
            since_newline = 0 if "\n" in text or "\r" in text else since_newline + len(block)
            if "\0" in text or since_newline > LONGEST_LINE:
                raise binary
        decoder.decode(b"", final=True)
    except UnicodeError as error:
        if 0 in block and not given:
            raise binary from None
        raise UserError(
            f"{file} is not text in {given or 'UTF-8'}. Save it as UTF-8, or set dataset.encoding to its own, such as "
            "cp1252 for Western languages on Windows."
        ) from error
    return codec


@contextmanager
def open_text(file: Path, encoding: str) -> Iterator[IO[str]]:
    """Opens a file as text. Every line end becomes a newline."""
    with open_bytes(file) as stream, io.TextIOWrapper(stream, encoding) as text:
        yield text


def _codec(name: str) -> str:
    try:
        b"a".decode(name, "ignore")
    except LookupError:
        raise UserError(f"dataset.encoding={name} is unknown. Use a name such as utf-8 or cp1250.") from None
    return "utf-8-sig" if codecs.lookup(name).name == "utf-8" else name
