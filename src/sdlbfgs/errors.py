"""Defines the error that a user can mend, and describes errors that arise in the user's own code."""

import re
import traceback
from pathlib import Path
from types import FrameType

_LIBRARIES = ("sdlbfgs", "torch", "numpy", "hydra", "pytorch_lightning", "lightning")


class UserError(Exception):
    """Reports a problem that the user can mend.

    Its message names the cause and the remedy. The commands print that message, with no traceback.

    Examples:
        >>> from sdlbfgs import load_predictor
        >>> try:
        ...     load_predictor("no/such/run")
        ... except UserError as error:
        ...     "no/such/run" in str(error)
        True
    """


def reason(error: BaseException) -> str:
    """Returns the type and the message of an error's first cause, on one line."""
    while error.__cause__:
        error = error.__cause__
    return f"{type(error).__name__}: {' '.join(str(error).split())}"


def reason_and_place(error: BaseException) -> str:
    """Returns the error's `reason`, with the file and the line to mend.

    That is the innermost place outside this package and its libraries, or else the innermost of all.
    """
    if "DataLoader worker process" in str(error) and (found := re.findall(r'File "(.*)", line (\d+)', str(error))):
        file, line = found[-1]  # torch has put the worker's traceback into the message
        return f"{str(error).strip().splitlines()[-1]}; in {Path(file).name}, line {line}"
    places = list(traceback.walk_tb(error.__traceback__))
    users_places = [(frame, line) for frame, line in places if _package_of(frame) not in _LIBRARIES]
    frame, line = (users_places or places)[-1]
    return f"{reason(error)}; in {Path(frame.f_code.co_filename).name}, line {line}"


def _package_of(frame: FrameType) -> str:
    return frame.f_globals.get("__name__", "").partition(".")[0]
