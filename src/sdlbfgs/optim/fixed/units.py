"""The units in which a fresh start measures each parameter. Badly scaled ones stall a start in the wrong units."""

from torch import Tensor

from sdlbfgs.optim.core.check import Check

PLAIN, OWN_SIZE, BY_GRADIENT = KINDS = range(3)  # in the order in which they are tried
LOPSIDED = 1.0  # in standard deviations of the logarithm


def first_kind(at: Check) -> int:
    """The parameters' own sizes, if the gradient's elements are far more alike in those."""
    known = (at.point.flat != 0) & (at.gradient.flat != 0)
    point, gradient = (vector.flat[known].abs_().log_() for vector in (at.point, at.gradient))
    return OWN_SIZE if len(point) > 1 and gradient.std() - (gradient + point).std() > LOPSIDED else PLAIN


def units_of(kind: int, point: Tensor, steepest: Tensor) -> Tensor | None:
    """`steepest` has the greatest magnitude that each element of the gradient had at a start."""
    if kind == PLAIN:
        return None
    sizes = point.abs() if kind == OWN_SIZE else steepest.max() / steepest
    known = sizes.isfinite() & (sizes > 0)
    return sizes.masked_fill_(~known, sizes[known].median() if known.any() else 1.0)
