"""Finds the encoding of a file, and opens the file as text."""

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

from sdlbfgs.data.readers.streams import blocks, open_bytes, unknown_format
from sdlbfgs.errors import UserError

LONGEST_LINE = 256 << 20
BYTES_TO_GUESS_FROM = 50_000
WESTERN = "cp1252"
MOSTLY_UTF8 = "UTF-8 with stray bytes"
_BYTE_ORDER_MARKS = {  # UTF-32 comes first, since one of its marks begins as one of UTF-16's does
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Only encodings in wide use are guessed. Among all that chardet knows, it often takes Western text for a rare one.
_LATIN_ENCODINGS = (WESTERN, "cp1250", "cp1254", "cp1257", "iso8859-2")
_OTHER_SCRIPTS = (
    *("cp1251", "koi8-r", "cp866", "iso8859-5"),  # Cyrillic
    *("cp1253", "iso8859-7", "cp1255", "cp1256", "cp874"),  # Greek, Hebrew, Arabic and Thai
    *("gb18030", "big5", "cp932", "euc-jp", "cp949"),  # Chinese, Japanese and Korean
)


class Guess(NamedTuple):
    """An encoding that suits a file better than Windows-1252 does."""

    encoding: str
    is_sure: bool  # that the file is not Western. The Latin encodings are too alike for that.


def find_encoding(file: Path, given: str | None, allows_strays: bool) -> str:
    """Returns the first likely encoding in which the whole file is valid.

    Since it reads to the end, an archive that unpacks without end is refused before any of it is parsed.
    """
    with open_bytes(file) as stream:
        head = stream.read(1000)
    looks_binary = not given and 0 in head
    choices = [_checked_name(given)] if given else _likely_encodings(head)
    for encoding in choices:
        if encoding == WESTERN and allows_strays and not given and not looks_binary and _is_mostly_utf8(file):
            encoding = MOSTLY_UTF8
        if _is_valid(file, encoding):
            return encoding
    if looks_binary:
        raise unknown_format(file)
    raise UserError(f"{file} is not text in {' or '.join(choices)}. {encoding_remedy(guess_encoding(file))}.")


def guess_encoding(file: Path) -> Guess | None:
    """Returns chardet's guess for a file that is not UTF-8, or None if Windows-1252 reads the file alike."""
    import chardet  # few files need it

    sample = _lines_beyond_ascii(file)
    name = chardet.detect(sample, include_encodings=_LATIN_ENCODINGS + _OTHER_SCRIPTS)["encoding"]
    if name is None or sample.decode(name, "replace") == sample.decode(WESTERN, "replace"):
        return None
    encoding = codecs.lookup(name).name
    # Western accents and signs mostly stand alone, and the letters of other scripts stand together.
    has_runs = re.search(rb"[\x80-\xff]{2}", sample) is not None
    return Guess(encoding, is_sure=has_runs and encoding not in _LATIN_ENCODINGS)


def encoding_remedy(guess: Guess | None) -> str:
    """Returns the advice for a file whose encoding is in doubt."""
    return "Save it as UTF-8, or set dataset.encoding" + (f", probably to {guess.encoding}" if guess else "")


def doubts_about_encoding(file: Path, encoding: str) -> tuple[list[str], list[str]]:
    """Returns the notes and the warnings on an encoding that was found, and not given by the user."""
    if encoding == MOSTLY_UTF8:
        return ["UTF-8, with its stray bytes read as Windows-1252 (or set dataset.encoding)"], []
    if encoding != WESTERN:
        return [], []
    guess = guess_encoding(file)
    if guess and guess.is_sure:
        return [], [f"{file.name} is not UTF-8, and is garbled as Windows-1252. {encoding_remedy(guess)}"]
    hint = f", perhaps to {guess.encoding}" if guess else ""
    return [f"not UTF-8, so read as Windows-1252 (or set dataset.encoding{hint})"], []


@contextmanager
def open_text(file: Path, encoding: str) -> Iterator[IO[str]]:
    """Opens a file as text, in an encoding that `find_encoding` returned. Every line end becomes a newline."""
    with open_bytes(file) as stream, io.TextIOWrapper(stream, *_codec(encoding)) as text:
        yield text


def _checked_name(given: str) -> str:
    try:
        b"a".decode(given, "ignore")
    except LookupError:
        raise UserError(f"dataset.encoding={given} is unknown. Use a name such as utf-8 or cp1250.") from None
    return "utf-8-sig" if codecs.lookup(given).name == "utf-8" else given


def _likely_encodings(head: bytes) -> list[str]:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return [encoding]
    if 4 * head.count(0) > len(head):  # UTF-16 with no mark has a zero in each ASCII character
        is_big_endian = head[::2].count(0) > head[1::2].count(0)
        return ["utf-16-be" if is_big_endian else "utf-16-le"]
    return ["utf-8-sig", WESTERN]


def _is_valid(file: Path, encoding: str) -> bool:
    """Tells whether the whole file decodes. It refuses one that decodes to something other than lines of text."""
    name, errors = _codec(encoding)
    decoder = codecs.getincrementaldecoder(name)(errors)
    since_newline = 0
    try:
        for block in blocks(file):
            text = decoder.decode(block)
            since_newline = 0 if "\n" in text or "\r" in text else since_newline + len(block)
            if "\0" in text or since_newline > LONGEST_LINE:
                raise unknown_format(file)
        decoder.decode(b"", final=True)
    except UnicodeError:
        return False
    return True


def _is_mostly_utf8(file: Path) -> bool:
    """Tells whether half or more of what is not ASCII is valid UTF-8, which Windows-1252 hardly ever is by chance."""
    decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
    beyond_ascii = 0
    strays = 0
    for text in map(decoder.decode, blocks(file)):
        beyond_ascii += len(text) - len(text.encode("ascii", "ignore"))
        strays += len(re.findall("[\udc80-\udcff]", text))
    return beyond_ascii - strays >= max(strays, 1)


def _lines_beyond_ascii(file: Path) -> bytes:
    """Returns the first lines that can tell encodings apart, however far down they are."""
    sample = b""
    for block in blocks(file):
        if block.isascii():
            continue
        lines = b"\n".join(line for line in block.splitlines() if not line.isascii())
        sample += re.sub(rb"([\0-\x7f]{100})[\0-\x7f]+", rb"\1", lines)  # one long line must not fill the sample
        if len(sample) >= BYTES_TO_GUESS_FROM:
            break
    return sample[:BYTES_TO_GUESS_FROM]


def _as_windows(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode(WESTERN, "replace"), error.end


codecs.register_error("sdlbfgs.windows", _as_windows)


def _codec(encoding: str) -> tuple[str, str]:
    """Returns Python's name for an encoding, and that of its handler of errors."""
    return ("utf-8-sig", "sdlbfgs.windows") if encoding == MOSTLY_UTF8 else (encoding, "strict")
