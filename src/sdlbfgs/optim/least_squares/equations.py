"""The damped normal equations, in all the parameters or in the subspace that the damping leaves free.

A network's Jacobian has few singular values above the damping. A randomly pivoted Cholesky factorization of JJ' finds
rows of J that span those directions, and computes only their rows of JJ'. Where the damping is below the rounding of
JJ', a basis comes from J itself instead, which is slower and keeps twice the digits.
"""

import math
from collections.abc import Callable, Iterable
from itertools import product
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from sdlbfgs.optim.least_squares.jacobian import Jacobian, Products

MOST_NUMBERS = 250_000_000  # in one matrix, which is 2 GB
MOST_WORK, LEAST_RANK = 10**11, 500  # a subspace's dimension is held to the root of the first over the residuals
STRIP = 128  # rows of a Gram matrix that are computed at once, up to its diagonal
PIVOTS = 64  # that are tried at once
LEFT_OUT = 0.3  # the trace of J'J outside the subspace, over the damping
WEAK = 1e-3  # a direction this far below the strongest would magnify the rounding of all later ones, so it waits
ENTRYWISE_COST = 16  # of multiplying two matrices entry by entry, in terms of an inner product


class Subspace(NamedTuple):
    """With an orthonormal basis Q of the scaled parameters."""

    factor: Tensor  # Q J'
    vector_at: Callable[[Tensor], Tensor]  # from coordinates
    rank: int  # how many of its directions the damping leaves free


class NormalEquations:
    """Its step minimizes |r + J s|^2 + 2 h's + t |s / scales|^2, for a t of 1 or more."""

    def __init__(self, jacobian: Jacobian, scales: Tensor, rank: int, seed: int) -> None:
        """`rank` is the dimension of the last subspace, from which it foresees the cheapest way."""
        self._jacobian, self._scales, self.rank, (m, n) = jacobian, scales, rank, jacobian.shape
        most, generator = min(m, n, max(math.isqrt(MOST_WORK // max(m, 1)), LEAST_RANK)), Generator().manual_seed(seed)
        k, entry = min(max(rank, STRIP), most), sum(min(_cost_by_factors(part), part.size) for part in jacobian.parts)
        rounding = torch.finfo(scales.dtype).eps * jacobian.column_squares @ scales.square()
        self._subspace: Subspace | None = None
        if rounding > 0.01 and max(m, n) * most <= MOST_NUMBERS:
            self._subspace = _sketch(jacobian, scales, k, most, generator)
        elif n > STRIP and m * most <= MOST_NUMBERS and n * n * (m + n / 3) > 3 * m * k * (entry + k):
            self._subspace = _pivot(jacobian, scales, most, generator)
        if self._subspace:
            self._gram, self.rank = _gram([self._subspace.factor]), self._subspace.rank
        else:
            self._gram = _gram(rows.T for _, rows in jacobian.chunks(scales))
        self._diagonal = self._gram.diagonal().clone()

    def factorize(self, t: float) -> bool:
        self._t = t
        torch.add(self._diagonal, t, out=self._gram.diagonal())
        self._upper, failed = torch.linalg.cholesky_ex(self._gram.T, upper=True)
        return not failed

    def solve(self, r: Tensor, h: Tensor) -> Tensor:
        jacobian, scales = self._jacobian, self._scales
        if not self._subspace:
            return -scales * self._divided(scales * (jacobian.transposed_times(r) + h))
        alone = -scales.square() * h / self._t  # the step if there were no J, which need not lie in the subspace
        r = r + jacobian.times(alone) if h.any() else r
        return alone - scales * self._subspace.vector_at(self._divided(self._subspace.factor @ r))

    def _divided(self, vector: Tensor) -> Tensor:
        """`cholesky_solve` would copy the factor, which takes ten times as long."""
        half = torch.linalg.solve_triangular(self._upper.T, vector.unsqueeze(1), upper=False)
        return torch.linalg.solve_triangular(self._upper, half, upper=True).squeeze(1)


class RowProducts:
    """Rows of JJ', with J's columns scaled. A layer's share is (A A') * (B B'), entry by entry, from its two sides."""

    def __init__(self, jacobian: Jacobian, scales: Tensor) -> None:
        self._factored, dense = [], [scales.new_zeros(jacobian.shape[0], 0)]
        is_large = math.prod(jacobian.shape) > MOST_NUMBERS // 4
        for part, scale in zip(jacobian.parts, scales.split(jacobian.sizes), strict=True):
            is_matrix = min(part.shape) > 1
            if (_cost_by_factors(part) < part.size or (is_large and is_matrix)) and (scale == scale[0]).all():
                self._factored.append(Products(part.left * scale[0], part.right))
            else:
                dense.append(part.dense().mul_(scale))
        self._dense = torch.cat(dense, dim=1)
        self.diagonal = torch.linalg.vector_norm(self._dense, dim=1).square_()
        for left, right in self._factored:
            self.diagonal += ((left @ left.mT) * (right @ right.mT)).sum(dim=(1, 2))

    def at(self, rows: Tensor) -> Tensor:
        products = self._dense[rows] @ self._dense.T
        for left, right in self._factored:
            for s, t in product(range(left.shape[1]), repeat=2):
                products.addcmul_(left[rows, s] @ left[:, t].T, right[rows, s] @ right[:, t].T)
        return products


def _pivot(jacobian: Jacobian, scales: Tensor, most: int, generator: Generator) -> Subspace:
    """The basis is never written out. It is `mixing` times the pivots' rows of J."""
    products = RowProducts(jacobian, scales)
    left = products.diagonal.clone()  # the square of what the basis lacks of each row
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
    """From random sums of J's rows. Its strong directions come first, which keeps the Cholesky factor accurate."""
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


def _gram(chunks: Iterable[Tensor]) -> Tensor:
    """The lower triangle of the sum of C C'."""
    gram = None
    for chunk in chunks:
        gram = chunk.new_zeros(len(chunk), len(chunk)) if gram is None else gram
        for start in range(0, len(chunk), STRIP):
            gram[start : start + STRIP, : start + STRIP].addmm_(chunk[start : start + STRIP], chunk[: start + STRIP].T)
    assert gram is not None
    return gram


def _cost_by_factors(part: Products) -> int:
    return part.left.shape[1] ** 2 * (sum(part.shape) + ENTRYWISE_COST)
