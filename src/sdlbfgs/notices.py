"""Prints what a run has to tell the user. The jobs of a sweep print each notice once, in whatever process they run."""

import hashlib
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

_FOLDER = ".notices"  # in the sweep's folder, with an empty file for each notice that has been printed
_printed: ContextVar[Path | None] = ContextVar("printed", default=None)


def say(notice: str) -> None:
    if _is_new(notice):
        print(notice, flush=True)


@contextmanager
def each_once(sweep_folder: Path) -> Iterator[None]:
    """Leaves out the notices and the warnings that another job of this sweep has printed."""
    show = warnings.showwarning

    def show_if_new(message: Any, *details: Any) -> None:
        if _is_new(str(message)):
            show(message, *details)

    token = _printed.set(sweep_folder / _FOLDER)
    warnings.showwarning = show_if_new  # type: ignore[assignment]
    try:
        yield
    finally:
        warnings.showwarning = show
        _printed.reset(token)


def forget(sweep_folder: Path) -> None:
    """Lets the next command in this folder print its notices again."""
    shutil.rmtree(sweep_folder / _FOLDER, ignore_errors=True)


def _is_new(notice: str) -> bool:
    folder = _printed.get()
    if folder is None:
        return True
    try:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / hashlib.sha256(notice.encode(errors="replace")).hexdigest()[:16]).touch(exist_ok=False)
    except OSError as error:
        return not isinstance(error, FileExistsError)
    return True
