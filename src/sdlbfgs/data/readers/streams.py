"""Opens a file that may be packed, as bytes or as text."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from sdlbfgs.data.limits import check_fits
from sdlbfgs.data.readers.archives import open_member
from sdlbfgs.errors import UserError

BLOCK = 1 << 20
ANY_RATIO_UP_TO, LARGEST_RATIO = 256 << 20, 200  # real tables unpack to 3 to 50 times their size
LONGEST_LINE = 256 << 20
MOSTLY_UTF8 = "UTF-8 with stray bytes"
_PACKINGS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\0": lzma.open,
    b"PK\3\4": open_member,
}
_MARKS = (
    *((mark, "utf-32") for mark in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)),
    *((mark, "utf-16") for mark in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)),
)


@contextmanager
def open_bytes(file: Path) -> Iterator[IO[bytes]]:
    """Goes by the first bytes, not by the name."""
    try:
        with file.open("rb") as stream:
            head = stream.read(6)
        opener = next((opener for magic, opener in _PACKINGS.items() if head.startswith(magic)), open)
        with opener(file, "rb") as stream:
            yield stream
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        if cause := getattr(error, "strerror", None):
            raise UserError(f"Cannot read {file}: {cause}. Check the path.") from error
        raise UserError(f"{file} is a damaged or truncated archive. Copy it again.") from error


@contextmanager
def open_unpacked(file: Path) -> Iterator[IO[bytes]]:
    """Opens a file's unpacked bytes for a reader that seeks."""
    with open_bytes(file) as stream:
        yield stream if isinstance(stream, io.BufferedReader) else io.BytesIO(b"".join(blocks(file)))


def check_unpacked_size(size: int, file: Path) -> None:
    if size > max(ANY_RATIO_UP_TO, LARGEST_RATIO * file.stat().st_size):
        raise UserError(
            f"{file} unpacks to over {LARGEST_RATIO} times its size and over {ANY_RATIO_UP_TO >> 20} MB, which is the "
            "limit. If it is real data, save it as plain text, or as LIBSVM if it is sparse."
        )
    check_fits(size, file)


def blocks(file: Path) -> Iterator[bytes]:
    size = 0
    with open_bytes(file) as stream:
        while block := stream.read(BLOCK):
            check_unpacked_size(size := size + len(block), file)
            yield block


def find_encoding(file: Path, given: str | None, allows_strays: bool) -> str:
    """Reads the whole file, so an archive without end is refused before any of it is parsed."""
    with open_bytes(file) as stream:
        head = stream.read(1000)
    if given:
        try:
            b"a".decode(given, "ignore")
        except LookupError:
            raise UserError(f"dataset.encoding={given} is unknown. Use a name such as utf-8 or cp1250.") from None
        choices = ["utf-8-sig" if codecs.lookup(given).name == "utf-8" else given]
    elif marked := next((name for mark, name in _MARKS if head.startswith(mark)), None):
        choices = [marked]
    elif 4 * head.count(0) > len(head):
        choices = ["utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"]
    else:
        choices = ["utf-8-sig", "cp1252"]
    for encoding in choices:
        if encoding == "cp1252" and allows_strays and not given and 0 not in head and _is_mostly_utf8(file):
            encoding = MOSTLY_UTF8
        name, errors = _codec(encoding)
        decoder, since_newline = codecs.getincrementaldecoder(name)(errors), 0
        try:
            for block in blocks(file):
                text = decoder.decode(block)
                since_newline = 0 if "\n" in text or "\r" in text else since_newline + len(block)
                if "\0" in text or since_newline > LONGEST_LINE:
                    raise unknown_format(file)
            decoder.decode(b"", final=True)
            return encoding
        except UnicodeError:
            continue
    if 0 in head and not given:
        raise unknown_format(file)
    raise UserError(f"{file} is not text in {' or '.join(choices)}. Save it as UTF-8, or set dataset.encoding.")


def _is_mostly_utf8(file: Path) -> bool:
    """Text in Windows-1252 is hardly ever valid UTF-8 by chance."""
    decoder, valid, stray = codecs.getincrementaldecoder("utf-8")("surrogateescape"), 0, 0
    for text in map(decoder.decode, blocks(file)):
        strays = len(re.findall("[\udc80-\udcff]", text))
        valid, stray = valid + len(text) - len(text.encode("ascii", "ignore")) - strays, stray + strays
    return valid >= max(stray, 1)


def _as_windows(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("sdlbfgs.windows", _as_windows)


def _codec(encoding: str) -> tuple[str, str]:
    return ("utf-8-sig", "sdlbfgs.windows") if encoding == MOSTLY_UTF8 else (encoding, "strict")


@contextmanager
def open_text(file: Path, encoding: str) -> Iterator[IO[str]]:
    with open_bytes(file) as stream, io.TextIOWrapper(stream, *_codec(encoding)) as text:
        yield text


class UnknownFormat(UserError):
    pass


def unknown_format(file: Path) -> UserError:
    formats = "CSV, TSV, xlsx, Parquet, ARFF, LIBSVM, MATLAB, .npz or IDX"
    return UnknownFormat(f"{file} is in an unknown format. Save it as {formats}.")
