"""Chooses the units in which a fresh start measures each parameter.

Badly scaled parameters stall a start in the wrong units. So each start tries another kind: no units, each
parameter's own size, or the inverse of its gradient's size.
"""

import math

from torch import Tensor

from sdlbfgs.optim.core.evaluated import EvaluatedPoint
from sdlbfgs.optim.core.scalars import Space

PLAIN, OWN_SIZE, BY_GRADIENT = KINDS = range(3)  # in the order in which they are tried
LOPSIDED = 1.0  # how much own sizes must narrow the standard deviation of the gradient's logarithms


def first_kind(at: EvaluatedPoint, space: Space) -> int:
    """Returns `OWN_SIZE` if the gradient's elements are far more alike in those units, and otherwise `PLAIN`."""
    point = space.counted(at.point.flat)
    gradient = space.counted(at.gradient.flat)
    known = (point != 0) & (gradient != 0)
    plain_logs = gradient[known].abs_().log_()
    own_logs = plain_logs + point[known].abs_().log_()
    plain_sum, own_sum, count = space.read(plain_logs.sum(), own_logs.sum(), known.sum())
    if count < 2:
        return PLAIN
    plain_deviations = plain_logs - plain_sum / count
    own_deviations = own_logs - own_sum / count
    plain_squares, own_squares = space.read(plain_deviations.square().sum(), own_deviations.square().sum())
    plain_spread = math.sqrt(plain_squares / (count - 1))
    own_spread = math.sqrt(own_squares / (count - 1))
    return OWN_SIZE if plain_spread - own_spread > LOPSIDED else PLAIN


def units_of(kind: int, point: Tensor, steepest: Tensor, space: Space) -> Tensor:
    """Returns each variable's unit, of a kind other than `PLAIN`. One that would be 0 or infinite gets the median.

    `steepest` has the greatest magnitude that each element of the gradient had at a start.
    """
    sizes = point.abs() if kind == OWN_SIZE else steepest.new_tensor(space.largest(steepest)) / steepest
    known = sizes.isfinite() & (sizes > 0)
    return sizes.masked_fill_(~known, space.median(sizes, known) or 1.0)
