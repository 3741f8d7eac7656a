"""The step-size schedules, with one function for each `schedule` config.

A schedule returns the factor on `optimizer.lr`. It gets the step's number k, which counts from 1, and the shares of
the budget that are spent before and after that step.
"""

import math
from collections.abc import Callable
from typing import Annotated

from pydantic import Field, NonNegativeFloat

Schedule = Callable[[int, float, float], float]


def constant() -> Schedule:
    return lambda k, before, after: 1.0


def inverse() -> Schedule:
    return lambda k, before, after: 1 / k


def power(beta: NonNegativeFloat) -> Schedule:
    return lambda k, before, after: k**-beta


def cosine() -> Schedule:
    return lambda k, before, after: (1 + math.cos(math.pi * before)) / 2


def linear(warm_up: Annotated[float, Field(ge=0, lt=1)]) -> Schedule:
    """Returns a schedule that rises over the share `warm_up` of the budget, and then falls to zero."""

    def factor(k: int, before: float, after: float) -> float:
        rising = after / warm_up if warm_up else 1.0
        falling = (1 - before) / (1 - warm_up)
        return min(rising, falling, 1.0)

    return factor
