"""The error that a user can mend, and the words for one in the user's own code."""

import traceback
from pathlib import Path

_LIBRARIES = ("sdlbfgs", "torch", "numpy", "hydra", "pytorch_lightning", "lightning")


class UserError(Exception):
    """A problem that the user can mend. The commands print its message, cause and remedy, with no traceback.

    Example:
        >>> from sdlbfgs import load_predictor
        >>> try:
        ...     load_predictor("no/such/run")
        ... except UserError as error:
        ...     "no/such/run" in str(error)
        True
    """


def reason(error: BaseException) -> str:
    while error.__cause__:
        error = error.__cause__
    return f"{type(error).__name__}: {' '.join(str(error).split())}"


def reason_and_place(error: BaseException) -> str:
    """The place is the innermost outside this package and its libraries, since that is the code to mend."""
    frames = list(traceback.walk_tb(error.__traceback__))
    outside = [each for each in frames if each[0].f_globals.get("__name__", "").partition(".")[0] not in _LIBRARIES]
    frame, line = (outside or frames)[-1]
    return f"{reason(error)}; in {Path(frame.f_code.co_filename).name}, line {line}"
