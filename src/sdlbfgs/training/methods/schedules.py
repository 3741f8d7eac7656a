"""Step-size schedules: the factor on `optimizer.lr` at step k (from 1), with a share of the budget spent."""

import math
from collections.abc import Callable

from pydantic import NonNegativeFloat

Schedule = Callable[[int, float], float]


def constant() -> Schedule:
    return lambda k, spent: 1.0


def inverse() -> Schedule:
    return lambda k, spent: 1 / k


def power(beta: NonNegativeFloat) -> Schedule:
    return lambda k, spent: k**-beta


def cosine() -> Schedule:
    return lambda k, spent: (1 + math.cos(math.pi * spent)) / 2
