"""How much memory there is, so that what cannot fit is refused before it is tried."""

from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

from sdlbfgs.errors import UserError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def total_memory() -> int:
    limits = [psutil.virtual_memory().total]
    for file in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(file).read_text()))
    return min(limits)


def gigabytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB"


def check_fits(size: float, file: Path) -> None:
    """Reading and preparing data takes about three times its size."""
    if 3 * size > total_memory():
        raise UserError(
            f"{file} holds {gigabytes(size)} or more, and the limit is a third of this machine's "
            f"{gigabytes(total_memory())} of memory. Use fewer rows, or a sparse format."
        )
