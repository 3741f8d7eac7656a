"""Step-size schedules: the factor on `optimizer.lr` at step k (from 1).

They also get the share of the budget that is spent before that step, and after it.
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
    return lambda k, before, after: min(after / warm_up if warm_up else 1.0, (1 - before) / (1 - warm_up), 1.0)
