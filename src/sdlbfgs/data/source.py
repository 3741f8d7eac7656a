"""Loads `dataset=source`: the bytes of Python's standard library, a text of over 10 MB that every machine has."""

import hashlib
import os
import sysconfig
from functools import cache
from pathlib import Path

import numpy as np
from pydantic import PositiveInt

from sdlbfgs.data.dataset import Dataset
from sdlbfgs.data.text import from_code_points
from sdlbfgs.errors import UserError

LEAST_SIZE = 10_000_000  # bytes
# These differ between two installations of one version of Python: some lack them, and others write their paths there.
_LEFT_OUT = (
    *("site-packages", "dist-packages", "test", "idle_test", "config-", "_sysconfigdata", "sitecustomize"),
    *("idlelib", "tkinter", "turtledemo", "ensurepip"),
)


def load(window: PositiveInt) -> Dataset:
    """Cuts the library's bytes into windows, and sets the last ones aside to test."""
    codes = np.frombuffer(standard_library(), np.uint8).astype(np.int64)
    return from_code_points("Python's standard library", codes, window, unit="bytes")


@cache
def standard_library() -> bytes:
    """Returns the library's modules in a fixed, shuffled order, so that its end is like the rest."""
    root = Path(sysconfig.get_path("stdlib"))
    names = []
    for folder, folders, files in os.walk(root):
        folders[:] = [name for name in folders if not name.startswith(_LEFT_OUT)]
        modules = (Path(folder, name) for name in files if name.endswith(".py") and not name.startswith(_LEFT_OUT))
        names += [module.relative_to(root).as_posix() for module in modules]
    names.sort(key=lambda name: hashlib.sha256(name.encode()).digest())
    text = b"".join((root / name).read_bytes() for name in names)
    if len(text) < LEAST_SIZE:
        raise UserError(
            f"{root} has only {len(text):,} bytes of Python's source, so it is not the whole library. Use a full "
            "installation of Python, or dataset=text."
        )
    return text
