"""Writes files so that a kill or a full disk leaves none half written."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from sdlbfgs.errors import UserError


@contextmanager
def replacing(file: Path) -> Iterator[IO[bytes]]:
    """Writes a file whole or not at all, whenever the process dies and however full the disk is."""
    partial = file.with_name(f".{file.name}.partial")
    try:
        with writing(file):
            file.parent.mkdir(parents=True, exist_ok=True)
            with partial.open("wb") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            partial.replace(file)
    finally:
        with suppress(OSError):
            partial.unlink()


@contextmanager
def writing(file: Path) -> Iterator[None]:
    """Turns an `OSError` within the block into a `UserError` that names the file."""
    try:
        yield
    except OSError as error:
        raise UserError(f"Cannot write {file}: {error.strerror}. Free some space, or use another folder.") from error
