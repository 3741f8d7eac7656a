"""The units in which a fresh start measures each parameter. Badly scaled ones stall a start in the wrong units."""

import math

from torch import Tensor

from sdlbfgs.optim.core.evaluated import EvaluatedPoint
from sdlbfgs.optim.core.scalars import Space

PLAIN, OWN_SIZE, BY_GRADIENT = KINDS = range(3)  # in the order in which they are tried
LOPSIDED = 1.0  # in standard deviations of the logarithm


def first_kind(at: EvaluatedPoint, space: Space) -> int:
    """The parameters' own sizes, if the gradient's elements are far more alike in those."""
    point, gradient = (space.counted(vector.flat) for vector in (at.point, at.gradient))
    known = (point != 0) & (gradient != 0)
    plain = gradient[known].abs_().log_()
    own = plain + point[known].abs_().log_()
    *sums, count = space.read(plain.sum(), own.sum(), known.sum())
    if count < 2:
        return PLAIN
    squares = space.read(
        *((logs - total / count).square().sum() for logs, total in zip((plain, own), sums, strict=True))
    )
    spread, own_spread = (math.sqrt(total / (count - 1)) for total in squares)
    return OWN_SIZE if spread - own_spread > LOPSIDED else PLAIN


def units_of(kind: int, point: Tensor, steepest: Tensor, space: Space) -> Tensor:
    """`steepest` has the greatest magnitude that each element of the gradient had at a start."""
    sizes = point.abs() if kind == OWN_SIZE else steepest.new_tensor(space.largest(steepest)) / steepest
    known = sizes.isfinite() & (sizes > 0)
    return sizes.masked_fill_(~known, space.median(sizes, known) or 1.0)
