"""Solves the damped normal equations, in all the parameters or in the subspace that the damping leaves free."""

import math

import torch
from torch import Generator, Tensor

from sdlbfgs.optim.least_squares import low_rank
from sdlbfgs.optim.least_squares.gram import STRIP, cost_by_factors, lower_gram, solved
from sdlbfgs.optim.least_squares.jacobian import MOST_NUMBERS, Jacobian

MOST_WORK = 10**11  # a subspace's squared dimension times the residuals is held to this
LEAST_RANK = 500  # but a subspace may always have this dimension
MOST_ROUNDING = 0.01  # of a Gram matrix, over the damping. Beyond it, the subspace must come from J itself.
PIVOTING_COST = 3  # of an operation in the pivoted factorization, over one in forming and factorizing J'J


class NormalEquations:
    """The equations of the step that minimizes |r + J s|^2 + 2 h's + t |s / scales|^2, for a t of 1 or more."""

    def __init__(self, jacobian: Jacobian, scales: Tensor, rank: int, seed: int) -> None:
        """Forms the Gram matrix. `rank` is the dimension of the last subspace, which foretells the cheapest way."""
        self._jacobian = jacobian
        self._scales = scales
        self._subspace = _subspace_if_it_pays(jacobian, scales, rank, seed)
        if self._subspace:
            self._gram = lower_gram([self._subspace.factor])
            self.rank = self._subspace.rank
        else:
            self._gram = lower_gram(rows.T for _, rows in jacobian.chunks(scales))
            self.rank = rank
        self._diagonal = self._gram.diagonal().clone()

    def factorize(self, t: float) -> bool:
        """Takes the Cholesky factor for this t, and returns whether that worked."""
        self._t = t
        torch.add(self._diagonal, t, out=self._gram.diagonal())
        self._upper, failed = torch.linalg.cholesky_ex(self._gram.T, upper=True)
        return not failed

    def solve(self, r: Tensor, h: Tensor) -> Tensor:
        """Returns the step, for the t of the last factorization."""
        jacobian = self._jacobian
        scales = self._scales
        if not self._subspace:
            return -scales * solved(self._upper, scales * (jacobian.transposed_times(r) + h))
        penalty_step = -scales.square() * h / self._t  # the step if there were no J, which need not lie in the subspace
        if h.any():
            r = r + jacobian.times(penalty_step)
        coordinates = solved(self._upper, self._subspace.factor @ r)
        return penalty_step - scales * self._subspace.vector_at(coordinates)


def _subspace_if_it_pays(jacobian: Jacobian, scales: Tensor, last_rank: int, seed: int) -> low_rank.Subspace | None:
    """Returns the subspace to solve in, or None if J'J as a whole is accurate enough and cheaper."""
    m, n = jacobian.shape
    affordable_rank = max(math.isqrt(MOST_WORK // max(m, 1)), LEAST_RANK)
    most = min(m, n, affordable_rank)
    expected = min(max(last_rank, STRIP), most)
    generator = Generator().manual_seed(seed)
    rounding = torch.finfo(scales.dtype).eps * jacobian.column_squares @ scales.square()
    if rounding > MOST_ROUNDING and max(m, n) * most <= MOST_NUMBERS:
        return low_rank.by_sketch(jacobian, scales, expected, most, generator)
    entry_cost = sum(min(cost_by_factors(part), part.size) for part in jacobian.parts)
    pivoting_cost = PIVOTING_COST * m * expected * (entry_cost + expected)
    whole_cost = n * n * (m + n / 3)
    if n > STRIP and m * most <= MOST_NUMBERS and whole_cost > pivoting_cost:
        return low_rank.by_pivots(jacobian, scales, most, generator)
    return None
