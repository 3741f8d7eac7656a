"""Lets the step size decay over a run of `total_steps`."""

import math
import warnings
from typing import Any

HELD_SHARE = 0.35  # the share of a run that passes before the decay begins
AFTER_THE_END = 0.05  # the factor on the step size once `total_steps` have been taken
Groups = list[dict[str, Any]]


def decay(steps: int, total_steps: int | None) -> float:
    """Returns the factor on the step size, after so many steps."""
    if total_steps is None:
        return 1.0
    if steps >= total_steps:
        return AFTER_THE_END
    return min((1 - steps / total_steps) / (1 - HELD_SHARE), 1.0)


def warn_at_the_end(name: str, steps: int, total_steps: int | None) -> None:
    if steps == total_steps:
        warnings.warn(
            f"{name} has taken its total_steps={total_steps:,}, and goes on with short steps. "
            "Raise total_steps to the length of the run.",
            stacklevel=6,
        )


def extended(saved: Groups, own: Groups) -> Groups:
    """Returns the saved groups, with the constructor's `total_steps` if that asks for a longer run."""
    asked = own[0]["total_steps"]
    if asked and asked > (saved[0]["total_steps"] or math.inf):
        return [group | {"total_steps": asked} for group in saved]
    return saved
