"""Tells how much memory there is, so that what cannot fit is refused before it is tried."""

import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def total_memory() -> int:
    """Returns the bytes of memory that the machine has, or a container's limit if that is lower."""
    limits = [_installed_memory()]
    for file in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(file).read_text()))
    return min(limits)


def gigabytes(size: float) -> str:
    """Formats a number of bytes for a message."""
    return f"{size / 1e9:,.1f} GB"


def _installed_memory() -> int:
    with suppress(AttributeError, ValueError):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with suppress(ImportError):  # Windows has no sysconf, and the library may be installed with torch alone
        import psutil

        return psutil.virtual_memory().total
    return sys.maxsize
