"""Opens a file that may be packed, and gives its unpacked bytes."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

from sdlbfgs.data.limits import check_unpacked_size
from sdlbfgs.errors import UserError

BLOCK = 1 << 20
_OWN_FORMATS = re.compile(r"\[Content_Types\]\.xml|mimetype|xl/workbook\.xml|.*\.npy")  # they are zip archives too
_ENCRYPTED_OR_PATCHED = 0x61  # among the flags of a zip archive's member
_HIDDEN = re.compile(r"(.*/)?(\.|__MACOSX/).*")
_ABOUT_THE_DATA = re.compile(r"(?i)(read_?me|licen[cs]e|citation).*|index|.*\.(md|names|pdf|html?|docx?|png|jpe?g)")


@contextmanager
def open_bytes(file: Path) -> Iterator[IO[bytes]]:
    """Opens a file's unpacked bytes. The packing is told from the first bytes, and not from the name."""
    try:
        with _open_by_packing(file) as stream:
            yield stream
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        cause = getattr(error, "strerror", None)
        if cause:
            raise UserError(f"Cannot read {file}: {cause}. Check the path.") from error
        raise UserError(f"{file} is a damaged or truncated archive. Copy it again.") from error


@contextmanager
def open_unpacked(file: Path) -> Iterator[IO[bytes]]:
    """Opens a file's unpacked bytes for a reader that seeks."""
    with open_bytes(file) as stream:
        yield stream if isinstance(stream, io.BufferedReader) else io.BytesIO(b"".join(blocks(file)))


def blocks(file: Path) -> Iterator[bytes]:
    """Yields a file's unpacked bytes in blocks, and refuses a file that unpacks to too much."""
    size = 0
    with open_bytes(file) as stream:
        while block := stream.read(BLOCK):
            size += len(block)
            check_unpacked_size(size, file)
            yield block


def _open_by_packing(file: Path) -> Any:
    with file.open("rb") as stream:
        head = stream.read(6)
    if head.startswith(b"\x1f\x8b"):
        return gzip.open(file)
    if head.startswith(b"BZh"):
        return bz2.open(file)
    if head.startswith(b"\xfd7zXZ\0"):
        return lzma.open(file)
    if head.startswith(b"PK\3\4"):
        return _open_member(file)
    return file.open("rb")


def _open_member(file: Path) -> IO[bytes]:
    """Opens the one table in a zip archive.

    It opens the file itself if that is a workbook or holds arrays, or is too damaged to tell.
    """
    try:
        archive = zipfile.ZipFile(file)
    except (zipfile.BadZipFile, NotImplementedError, UnicodeError):
        return file.open("rb")
    with archive:
        if any(map(_OWN_FORMATS.fullmatch, archive.namelist())):
            return file.open("rb")
        members = [each for each in archive.infolist() if not each.is_dir() and not _HIDDEN.fullmatch(each.filename)]
        tables = [each for each in members if not _ABOUT_THE_DATA.fullmatch(PurePosixPath(each.filename).name)]
        if len(tables) != 1:
            names = ", ".join(repr(each.filename[-60:]) for each in members[:5])
            raise UserError(
                f"{file} holds {len(members):,} files ({names}), and not one table. Unpack it, and name one."
            )
        (table,) = tables
        # Python unpacks the other methods without a limit on the size.
        is_usual = table.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
        if not is_usual or table.flag_bits & _ENCRYPTED_OR_PATCHED:
            raise UserError(f"{file} is encrypted, or packed by an unusual method. Unpack it, and name the table.")
        return archive.open(table)


class UnknownFormat(UserError):
    """The error for a file that no reader takes."""


def unknown_format(file: Path) -> UserError:
    """Returns the error for a file that no reader takes, with the formats that are read."""
    formats = "CSV, TSV, JSON Lines, xlsx, xls, Parquet, ARFF, LIBSVM, MATLAB, .npz or IDX"
    return UnknownFormat(f"{file} is in an unknown format. Save it as {formats}.")
