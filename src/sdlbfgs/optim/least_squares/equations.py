"""The damped normal equations, in all the parameters or in the subspace that the damping leaves free.

A network's Jacobian has few singular values above the damping. A randomly pivoted Cholesky factorization of JJ' finds
rows of J that span those directions, and computes only their rows of JJ'. Where the damping is below the rounding of
JJ', a basis comes from J itself instead, which is slower and keeps twice the digits.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from sdlbfgs.optim.least_squares.gram import STRIP, RowProducts, cost_by_factors, lower_gram, solved
from sdlbfgs.optim.least_squares.jacobian import MOST_NUMBERS, Jacobian

MOST_WORK, LEAST_RANK = 10**11, 500  # a subspace's dimension is held to the root of the first over the residuals
PIVOTS = 64  # that are tried at once
LEFT_OUT = 0.3  # the trace of J'J outside the subspace, over the damping
WEAK = 1e-3  # a direction this far below the strongest would magnify the rounding of all later ones, so it waits


class Subspace(NamedTuple):
    """The Jacobian in a subspace of the scaled parameters, which has the orthonormal basis Q."""

    factor: Tensor  # Q J'
    vector_at: Callable[[Tensor], Tensor]  # from coordinates
    rank: int  # how many of its directions the damping leaves free


class NormalEquations:
    """The equations of the step that minimizes |r + J s|^2 + 2 h's + t |s / scales|^2, for a t of 1 or more."""

    def __init__(self, jacobian: Jacobian, scales: Tensor, rank: int, seed: int) -> None:
        """`rank` is the dimension of the last subspace, from which it foresees the cheapest way."""
        self._jacobian, self._scales, self.rank, (m, n) = jacobian, scales, rank, jacobian.shape
        most, generator = min(m, n, max(math.isqrt(MOST_WORK // max(m, 1)), LEAST_RANK)), Generator().manual_seed(seed)
        k, entry = min(max(rank, STRIP), most), sum(min(cost_by_factors(part), part.size) for part in jacobian.parts)
        rounding = torch.finfo(scales.dtype).eps * jacobian.column_squares @ scales.square()
        self._subspace: Subspace | None = None
        if rounding > 0.01 and max(m, n) * most <= MOST_NUMBERS:
            self._subspace = _sketch(jacobian, scales, k, most, generator)
        elif n > STRIP and m * most <= MOST_NUMBERS and n * n * (m + n / 3) > 3 * m * k * (entry + k):
            self._subspace = _pivot(jacobian, scales, most, generator)
        if self._subspace:
            self._gram, self.rank = lower_gram([self._subspace.factor]), self._subspace.rank
        else:
            self._gram = lower_gram(rows.T for _, rows in jacobian.chunks(scales))
        self._diagonal = self._gram.diagonal().clone()

    def factorize(self, t: float) -> bool:
        self._t = t
        torch.add(self._diagonal, t, out=self._gram.diagonal())
        self._upper, failed = torch.linalg.cholesky_ex(self._gram.T, upper=True)
        return not failed

    def solve(self, r: Tensor, h: Tensor) -> Tensor:
        jacobian, scales = self._jacobian, self._scales
        if not self._subspace:
            return -scales * solved(self._upper, scales * (jacobian.transposed_times(r) + h))
        alone = -scales.square() * h / self._t  # the step if there were no J, which need not lie in the subspace
        r = r + jacobian.times(alone) if h.any() else r
        return alone - scales * self._subspace.vector_at(solved(self._upper, self._subspace.factor @ r))


def _pivot(jacobian: Jacobian, scales: Tensor, most: int, generator: Generator) -> Subspace:
    """The basis is never written out. It is `mixing` times the pivots' rows of J."""
    products = RowProducts(jacobian.scaled(scales))
    left = products.diagonal()  # the square of what the basis lacks of each row
    rounding = torch.finfo(left.dtype).eps * left
    factor, mixing, pivots = left.new_empty(most + PIVOTS, len(left)), left.new_zeros(0, 0), left.new_zeros(0).long()
    while (rank := len(mixing)) < most and (odds := left.where(left > 10 * rounding, 0)).sum() > LEFT_OUT * bool(rank):
        keys = odds / torch.empty(len(left), device="cpu").exponential_(generator=generator).to(left)
        new = keys.topk(min(PIVOTS, int(odds.count_nonzero()))).indices
        known = factor[:rank, new].T
        rows = products.at(new).addmm_(known, factor[:rank], alpha=-1)
        values, vectors = (tensor.to(left) for tensor in torch.linalg.eigh(rows[:, new].cpu()))
        if not (strong := values > max(WEAK * left[new].max(), rounding[new].sum())).any():
            break
        own = (vectors[:, strong] / values[strong].sqrt()).T
        left -= torch.mm(own, rows, out=factor[rank : rank + len(own)]).square().sum(dim=0)
        added = torch.cat((-(own @ known) @ mixing, own), dim=1)
        mixing, pivots = torch.cat((torch.nn.functional.pad(mixing, (0, len(new))), added)), torch.cat((pivots, new))

    def vector_at(coordinates: Tensor) -> Tensor:
        return scales * jacobian.transposed_times(torch.zeros_like(left).index_add_(0, pivots, coordinates @ mixing))

    return Subspace(factor[: len(mixing)], vector_at, len(mixing))


def _sketch(jacobian: Jacobian, scales: Tensor, rank: int, most: int, generator: Generator) -> Subspace:
    """Finds a subspace from random sums of J's rows.

    Its strong directions come first, which keeps the Cholesky factor accurate.
    """
    m, n = jacobian.shape
    places = torch.randperm(m, generator=generator, device="cpu").to(scales.device)
    signs = torch.randint(2, (m, 1), generator=generator, device="cpu").to(scales).mul_(2).sub_(1)
    while True:
        sums = scales.new_zeros(k := min(rank + rank // 4 + 32, most), n)
        for rows, chunk in jacobian.chunks(scales):
            sums.index_add_(0, places[rows] % k, chunk.mul_(signs[rows]))
        basis, triangle = torch.linalg.qr(sums.T)
        rank = int((k * triangle.diagonal().square() > LEFT_OUT).sum())
        if rank <= k - 8 or k == most:
            return Subspace(torch.cat([chunk @ basis for _, chunk in jacobian.chunks(scales)]).T, basis.mv, rank)
