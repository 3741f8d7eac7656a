"""Finds the subspace in which a Jacobian is stronger than the damping. The parameters are scaled so that this is 1.

A network's Jacobian has few singular values above the damping. A randomly pivoted Cholesky factorization of JJ' finds
rows of J that span those directions, and computes only their rows of JJ'. Where the damping is below the rounding of
JJ', a basis comes from J itself instead, which is slower and keeps twice the digits.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from sdlbfgs.optim.least_squares.gram import RowProducts
from sdlbfgs.optim.least_squares.jacobian import Jacobian

LEFT_OUT = 0.3  # the trace of J'J outside the subspace, over the damping
PIVOTS_AT_ONCE = 64
LEAST_PIVOT = 10  # a row can be a pivot only while the basis lacks this multiple of its rounding
WEAK = 1e-3  # a direction this far below the strongest would magnify the rounding of all later ones, so it waits
SKETCH_SHARE = 0.25  # a sketch has more rows than the expected rank, by this share of it
SKETCH_ROWS = 32  # and by so many more
SPARE_ROWS = 8  # a sketch that has so many rows beyond its rank has found all the directions


class Subspace(NamedTuple):
    """The Jacobian in a subspace of the scaled parameters, which has the orthonormal basis Q."""

    factor: Tensor  # Q J'
    vector_at: Callable[[Tensor], Tensor]  # turns coordinates into a vector of the scaled parameters
    rank: int  # how many of its directions the damping leaves free


def by_pivots(jacobian: Jacobian, scales: Tensor, most: int, generator: Generator) -> Subspace:
    """Finds a subspace of about `most` dimensions or fewer, by a randomly pivoted Cholesky factorization of JJ'.

    The basis is never written out. It is `mixing` times the pivots' rows of J.
    """
    products = RowProducts(jacobian.scaled(scales))
    lacking = products.diagonal()  # the square of what the basis lacks of each row
    rounding = torch.finfo(lacking.dtype).eps * lacking
    factor = lacking.new_empty(most + PIVOTS_AT_ONCE, len(lacking))
    mixing = lacking.new_zeros(0, 0)
    pivots = lacking.new_zeros(0).long()
    while len(mixing) < most:
        rank = len(mixing)
        odds = lacking.where(lacking > LEAST_PIVOT * rounding, 0)
        allowed = LEFT_OUT if rank else 0.0  # the first pivots are taken however weak they are
        if not odds.sum() > allowed:
            break
        new_pivots = _drawn(odds, generator)
        known = factor[:rank, new_pivots].T
        rows = products.at(new_pivots).addmm_(known, factor[:rank], alpha=-1)
        values, vectors = (tensor.to(lacking) for tensor in torch.linalg.eigh(rows[:, new_pivots].cpu()))
        is_strong = values > max(WEAK * lacking[new_pivots].max(), rounding[new_pivots].sum())
        if not is_strong.any():
            break
        whitening = (vectors[:, is_strong] / values[is_strong].sqrt()).T
        new_factor = torch.mm(whitening, rows, out=factor[rank : rank + len(whitening)])
        lacking -= new_factor.square().sum(dim=0)
        new_mixing = torch.cat((-(whitening @ known) @ mixing, whitening), dim=1)
        mixing = torch.cat((pad(mixing, (0, len(new_pivots))), new_mixing))
        pivots = torch.cat((pivots, new_pivots))

    def vector_at(coordinates: Tensor) -> Tensor:
        row_weights = torch.zeros_like(lacking).index_add_(0, pivots, coordinates @ mixing)
        return scales * jacobian.transposed_times(row_weights)

    return Subspace(factor[: len(mixing)], vector_at, len(mixing))


def _drawn(odds: Tensor, generator: Generator) -> Tensor:
    """Draws the next pivots without replacement, each with a chance in proportion to its odds."""
    keys = odds / torch.empty(len(odds), device="cpu").exponential_(generator=generator).to(odds)
    return keys.topk(min(PIVOTS_AT_ONCE, int(odds.count_nonzero()))).indices


def by_sketch(jacobian: Jacobian, scales: Tensor, rank: int, most: int, generator: Generator) -> Subspace:
    """Finds a subspace from random sums of J's rows. It begins with the expected `rank`, and grows up to `most`.

    Its strong directions come first, which keeps the Cholesky factor accurate.
    """
    m, n = jacobian.shape
    places = torch.randperm(m, generator=generator, device="cpu").to(scales.device)
    signs = torch.randint(2, (m, 1), generator=generator, device="cpu").to(scales).mul_(2).sub_(1)
    while True:
        size = min(rank + int(SKETCH_SHARE * rank) + SKETCH_ROWS, most)
        sums = scales.new_zeros(size, n)
        for rows, chunk in jacobian.chunks(scales):
            sums.index_add_(0, places[rows] % size, chunk.mul_(signs[rows]))
        basis, triangle = torch.linalg.qr(sums.T)
        rank = int((size * triangle.diagonal().square() > LEFT_OUT).sum())
        if rank <= size - SPARE_ROWS or size == most:
            factor = torch.cat([chunk @ basis for _, chunk in jacobian.chunks(scales)]).T
            return Subspace(factor, basis.mv, rank)
