"""The most data that is read."""

from pathlib import Path

from sdlbfgs.errors import UserError
from sdlbfgs.memory import gigabytes, total_memory


def check_fits(size: float, file: Path) -> None:
    """Reading and preparing data takes about three times its size."""
    if 3 * size > total_memory():
        raise UserError(
            f"{file} holds {gigabytes(size)} or more, and the limit is a third of this machine's "
            f"{gigabytes(total_memory())} of memory. Use fewer rows, or a sparse format."
        )
