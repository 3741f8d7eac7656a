"""The damped equations of one batch, solved through the Gram matrix of its residuals."""

from collections.abc import Sequence

import torch
from torch import Tensor

from sdlbfgs.optim.core.errors import NonFiniteError
from sdlbfgs.optim.least_squares.gram import RowProducts, rounding_of_products, solved
from sdlbfgs.optim.least_squares.jacobian import Jacobian, Products
from sdlbfgs.optim.least_squares.model import Model
from sdlbfgs.optim.least_squares.preconditioner import Block, Root

MARGIN = 0.3  # a precision is enough if the damping is this share of its rounding, times the Gram matrix's trace
MOST_TRIES = 8  # of the factorization, each with ten times the damping


class BatchEquations:
    """Has the Cholesky factor of J S S' J' + I, where S S' is the inverse of the damping's matrix."""

    def __init__(self, model: Model, blocks: Sequence[Block], damping: float) -> None:
        self._model = model
        trace = model.jacobian.squared_norm
        limits = torch.finfo(model.r.dtype)
        damping = max(damping, MARGIN * limits.eps * trace, limits.tiny**0.5)
        dtype = torch.float32 if _float32_is_enough(damping, trace, model.r.device) else model.r.dtype
        parts = [Products(part.left.to(dtype), part.right.to(dtype)) for part in model.jacobian.parts]
        for _ in range(MOST_TRIES):
            self._roots = _roots(model, blocks, damping)
            whitened = list(map(Root.whitened, self._roots, parts))
            gram = RowProducts(Jacobian(whitened)).lower().to(model.r.dtype)
            gram.diagonal().add_(1)
            self._upper, failed = torch.linalg.cholesky_ex(gram.T, upper=True)
            if not failed:
                return
            damping *= 10
        raise NonFiniteError

    def solve(self, prior: Tensor) -> Tensor:
        """Returns the step that minimizes the model, plus the damping of its distance from `prior`."""
        model = self._model
        if model.p.any():  # the step if there were no residuals
            prior = prior - self._scaled(model.h + model.p * prior)
        multipliers = solved(self._upper, model.r + model.jacobian.times(prior))
        return prior - self._scaled(model.jacobian.transposed_times(multipliers))

    def _scaled(self, vector: Tensor) -> Tensor:
        return torch.cat(list(map(Root.squared_times, self._roots, vector.split(self._model.jacobian.sizes))))


def _roots(model: Model, blocks: Sequence[Block], damping: float) -> list[Root]:
    """Returns each parameter's root, with its greatest penalty. That of a parameter that may not move is zero."""
    marked = model.p.masked_fill(~model.is_free, -1).split(model.jacobian.sizes)
    penalties = torch.stack([part.max() if len(part) else part.sum() for part in marked]).tolist()
    return [
        Root(block.shape, None, None, 0.0) if penalty < 0 else block.root(damping, penalty)
        for block, penalty in zip(blocks, penalties, strict=True)
    ]


def _float32_is_enough(damping: float, trace: float, device: torch.device) -> bool:
    """Tells whether the damping covers the rounding of a Gram matrix in float32, which takes half the time."""
    rounding = rounding_of_products(torch.zeros(0, dtype=torch.float32, device=device))
    return damping > MARGIN * rounding * trace and 1e-20 < trace < 1e20
