"""Refuses data that is too large for the memory, or that unpacks to far more than real data does."""

from pathlib import Path

from sdlbfgs.errors import UserError
from sdlbfgs.memory import gigabytes, total_memory

ANY_RATIO_UP_TO = 256 << 20  # bytes
LARGEST_RATIO = 200  # real tables unpack to 3 to 50 times their size
_SAVE_PLAINLY = "If it is real data, save it as plain text, or as LIBSVM if it is sparse."


def check_fits(size: float, file: Path) -> None:
    """Refuses data of so many bytes if three times as many, which reading it takes, do not fit the memory."""
    if 3 * size > total_memory():
        raise UserError(
            f"{file} holds {gigabytes(size)} or more, and the limit is a third of this machine's "
            f"{gigabytes(total_memory())} of memory. Use fewer rows, or a sparse format."
        )


def check_unpacked_size(size: int, file: Path, remedy: str = _SAVE_PLAINLY) -> None:
    """Refuses a file that unpacks to so many bytes, if that is implausible or does not fit the memory."""
    if size > max(ANY_RATIO_UP_TO, LARGEST_RATIO * file.stat().st_size):
        raise UserError(
            f"{file} unpacks to over {LARGEST_RATIO} times its size and over {ANY_RATIO_UP_TO >> 20} MB, which is the "
            f"limit. {remedy}"
        )
    check_fits(size, file)
