"""A curvature pair, and the rule that damps it."""

from dataclasses import dataclass

from torch import Tensor

LEAST_CURVATURE = 0.25  # a damped pair keeps s'y >= 0.25 s'Bs


@dataclass(slots=True)
class Pair:
    s: Tensor  # the step
    y: Tensor  # the change of one batch's gradient over that step
    ss: float
    sy: float
    yy: float
    estimate: Tensor  # v, the gradient estimate that the step was made from; valid until the estimator advances
    step_size: float | None  # alpha where s = -alpha H v holds, which gives B s = -alpha v for free


def damping_weight(sy: float, sbs: float) -> float:
    """theta, the weight of y in the damped `theta y + (1 - theta) B s`. It is 1 where y needs no damping."""
    if sy >= LEAST_CURVATURE * sbs:
        return 1.0
    return (1 - LEAST_CURVATURE) * sbs / (sbs - sy)
