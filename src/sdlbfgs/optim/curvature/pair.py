"""Defines a curvature pair, and the rules that scale the initial matrix by it and that damp it."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from sdlbfgs.optim.core.branchless import Flag, Scalar, maximum, ratio, where

LEAST_CURVATURE = 0.25  # a damped pair keeps s'y >= 0.25 s'Bs


@dataclass(slots=True)
class Pair:
    """A step with the change of the gradient along it, which is equation 3.1, and their inner products."""

    s: Tensor  # the step
    y: Tensor  # the change of one batch's gradient over that step
    ss: Scalar
    sy: Scalar
    yy: Scalar
    estimate: Tensor  # v, the gradient estimate that the step was made from; valid until the estimator advances
    step_size: Scalar | None  # alpha where s = -alpha H v holds, which gives B s = -alpha v for free
    slopes: Sequence[Scalar] = ()  # inner products of v with steps, which only the adaptive rules ask for
    is_usable: Flag = True  # a pair that is not finite, or is too short to measure, must change no state


def initial_scale(sy: Scalar, yy: Scalar, delta: float) -> Scalar:
    """Returns gamma of equation 3.10, which is max(y'y / s'y, delta). It is delta where s'y is not positive."""
    return maximum(ratio(yy, sy), delta)


def damping_weight(sy: Scalar, sbs: Scalar) -> Scalar:
    """Returns theta of equations 3.3 and 3.8, the weight of y in the damped `theta y + (1 - theta) B s`."""
    return where(sy < LEAST_CURVATURE * sbs, ratio((1 - LEAST_CURVATURE) * sbs, sbs - sy), 1.0)
