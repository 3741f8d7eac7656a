"""Opens a file that may be packed, and gives its unpacked bytes."""

import bz2
import gzip
import io
import lzma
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
_PACKINGS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\0": lzma.open,
    b"PK\3\4": open_member,
}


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


class UnknownFormat(UserError):
    pass


def unknown_format(file: Path) -> UserError:
    formats = "CSV, TSV, JSON Lines, xlsx, xls, Parquet, ARFF, LIBSVM, MATLAB, .npz or IDX"
    return UnknownFormat(f"{file} is in an unknown format. Save it as {formats}.")


def missing_library(file: Path, error: ImportError) -> UserError:
    """Returns the error for a file whose reader needs a library that is not installed."""
    return UserError(f"{file} needs {error.name}. Run pip install 'sdlbfgs[tables]', or save it as CSV.")
