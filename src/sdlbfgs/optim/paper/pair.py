"""Defines a curvature pair, and the rule that damps it."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

LEAST_CURVATURE = 0.25  # a damped pair keeps s'y >= 0.25 s'Bs


@dataclass(slots=True)
class Pair:
    """A step with the change of the gradient along it, which is equation 3.1, and their inner products."""

    s: Tensor  # the step
    y: Tensor  # the change of one batch's gradient over that step
    ss: float
    sy: float
    yy: float
    estimate: Tensor  # v, the gradient estimate that the step was made from; valid until the estimator advances
    step_size: float | None  # alpha where s = -alpha H v holds, which gives B s = -alpha v for free
    slopes: Sequence[float] = ()  # inner products of v with steps, which only the adaptive rules ask for


def damping_weight(sy: float, sbs: float) -> float:
    """Returns theta of equations 3.3 and 3.8, the weight of y in the damped `theta y + (1 - theta) B s`."""
    if sy >= LEAST_CURVATURE * sbs:
        return 1.0
    return (1 - LEAST_CURVATURE) * sbs / (sbs - sy)
