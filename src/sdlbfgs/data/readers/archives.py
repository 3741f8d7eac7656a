"""The one table in a zip archive."""

import re
import zipfile
from pathlib import Path, PurePosixPath
from typing import IO

from sdlbfgs.errors import UserError

_OWN_FORMATS = re.compile(r"\[Content_Types\]\.xml|mimetype|xl/workbook\.xml|.*\.npy")  # they are zip archives too
_HIDDEN = re.compile(r"(.*/)?(\.|__MACOSX/).*")
_ABOUT_THE_DATA = re.compile(r"(?i)(read_?me|licen[cs]e|citation).*|index|.*\.(md|names|pdf|html?|docx?|png|jpe?g)")


def open_member(file: Path, _: str) -> IO[bytes]:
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
        # Python unpacks the other methods without a limit on the size.
        if tables[0].compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) or tables[0].flag_bits & 0x61:
            raise UserError(f"{file} is encrypted, or packed by an unusual method. Unpack it, and name the table.")
        return archive.open(tables[0])
