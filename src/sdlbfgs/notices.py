"""Prints what a run has to tell the user. The jobs of a sweep print each notice once, in whatever process they run."""

import hashlib
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TextIO

_FOLDER = ".notices"  # in the sweep's folder, with an empty file for each notice that has been printed
_sweep: ContextVar[Path | None] = ContextVar("sweep", default=None)


def say(notice: str, file: TextIO | None = None) -> None:
    if _is_new(notice):
        print(notice, file=file, flush=True)


def sweep_folder() -> Path | None:
    """Returns the folder of the sweep whose job this is, for a process that the job starts."""
    return _sweep.get()


@contextmanager
def each_once(sweep: Path | None) -> Iterator[None]:
    """Leaves out the notices and the warnings that another job of this sweep has printed."""
    show = warnings.showwarning

    def show_if_new(message: Any, *details: Any) -> None:
        if _is_new(str(message)):
            show(message, *details)

    token = _sweep.set(sweep)
    warnings.showwarning = show_if_new  # type: ignore[assignment]
    try:
        yield
    finally:
        warnings.showwarning = show
        _sweep.reset(token)


def forget(sweep: Path) -> None:
    """Lets the next command in this folder print its notices again."""
    shutil.rmtree(sweep / _FOLDER, ignore_errors=True)


def _is_new(notice: str) -> bool:
    sweep = _sweep.get()
    if sweep is None:
        return True
    folder = sweep / _FOLDER
    try:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / hashlib.sha256(notice.encode(errors="replace")).hexdigest()[:16]).touch(exist_ok=False)
    except OSError as error:
        return not isinstance(error, FileExistsError)
    return True
