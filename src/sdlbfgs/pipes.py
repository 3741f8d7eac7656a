"""Lets a command finish its work after the reader of its output has gone, as under `| head`."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any, TextIO


class _Tolerant:
    """A stream that writes to the null device once its pipe has broken."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            self._stream.write(text)
        except BrokenPipeError:
            self._drop_the_rest()
        return len(text)

    def flush(self) -> None:
        try:
            self._stream.flush()
        except BrokenPipeError:
            self._drop_the_rest()

    def _drop_the_rest(self) -> None:
        with Path(os.devnull).open("w") as null:
            os.dup2(null.fileno(), self._stream.fileno())


@contextmanager
def surviving_a_closed_pipe() -> Iterator[None]:
    """Drops what is printed after its reader has gone. It serves as a decorator too."""
    output: Any = _Tolerant(sys.stdout)
    errors: Any = _Tolerant(sys.stderr)
    with redirect_stdout(output), redirect_stderr(errors):
        try:
            yield
        finally:
            output.flush()  # since Python's own last flush would fail
