"""Solves the damped equations of one batch through the Gram matrix of its residuals."""

from collections.abc import Sequence

import torch
from torch import Tensor

from sdlbfgs.optim.core.errors import NonFiniteError
from sdlbfgs.optim.least_squares.gram import RowProducts, rounding_of_products, solved
from sdlbfgs.optim.least_squares.jacobian import Jacobian, OuterProducts
from sdlbfgs.optim.least_squares.model import QuadraticModel
from sdlbfgs.optim.least_squares.preconditioner import FactoredBlock, Root

MARGIN = 0.3  # a precision is enough if the damping is this share of its rounding, times the Gram matrix's trace
MOST_FACTORIZATIONS = 8
RISE = 10  # the damping grows by this factor after a factorization that fails
FLOAT32_TRACES = 1e-20, 1e20  # outside this range, a Gram matrix may underflow or overflow in float32


class BatchEquations:
    """Holds the Cholesky factor of J S S' J' + I, where S S' is the inverse of the damping's matrix."""

    def __init__(self, model: QuadraticModel, blocks: Sequence[FactoredBlock], damping: float) -> None:
        self._model = model
        trace = model.jacobian.squared_norm
        limits = torch.finfo(model.r.dtype)
        damping = max(damping, MARGIN * limits.eps * trace, limits.tiny**0.5)
        dtype = torch.float32 if _float32_is_enough(damping, trace, model.r.device) else model.r.dtype
        parts = [OuterProducts(part.left.to(dtype), part.right.to(dtype)) for part in model.jacobian.parts]
        for _ in range(MOST_FACTORIZATIONS):
            self._roots = _roots(model, blocks, damping)
            whitened = list(map(Root.whitened, self._roots, parts))
            gram = RowProducts(Jacobian(whitened)).lower().to(model.r.dtype)
            gram.diagonal().add_(1)
            self._upper, failed = torch.linalg.cholesky_ex(gram.T, upper=True)
            if not failed:
                return
            damping *= RISE
        raise NonFiniteError

    def solve(self, prior: Tensor) -> Tensor:
        """Returns the step that minimizes the model, plus the damping of its distance from `prior`."""
        model = self._model
        if model.p.any():  # the penalties alone would move the prior to here
            prior = prior - self._scaled(model.h + model.p * prior)
        multipliers = solved(self._upper, model.r + model.jacobian.times(prior))
        return prior - self._scaled(model.jacobian.transposed_times(multipliers))

    def _scaled(self, vector: Tensor) -> Tensor:
        """Returns S S' times the vector."""
        parts = vector.split(self._model.jacobian.sizes)
        return torch.cat([root.squared_times(part) for root, part in zip(self._roots, parts, strict=True)])


def _roots(model: QuadraticModel, blocks: Sequence[FactoredBlock], damping: float) -> list[Root]:
    """Returns each parameter's root, with its greatest penalty. That of a parameter that may not move is zero."""
    marked = model.p.masked_fill(~model.is_free, -1).split(model.jacobian.sizes)  # no true penalty is negative
    penalties = torch.stack([part.max() if len(part) else part.sum() for part in marked]).tolist()
    return [
        Root(block.shape, None, None, 0.0) if penalty < 0 else block.root(damping, penalty)
        for block, penalty in zip(blocks, penalties, strict=True)
    ]


def _float32_is_enough(damping: float, trace: float, device: torch.device) -> bool:
    """Tells whether the damping covers the rounding of a Gram matrix in float32, which takes half the time."""
    rounding = rounding_of_products(torch.zeros(0, dtype=torch.float32, device=device))
    least, greatest = FLOAT32_TRACES
    return damping > MARGIN * rounding * trace and least < trace < greatest
