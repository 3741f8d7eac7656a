"""Learns a preconditioner from the batches' Jacobians, as two Kronecker factors of each parameter's block of J'J.

The preconditioner is near the inverse of that block, as in K-FAC. Of all the steps that fit a batch, it prefers those
that change the other residuals least.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from sdlbfgs.optim.curvature.eigenbasis import eigendecomposition
from sdlbfgs.optim.least_squares.jacobian import OuterProducts

MEMORY = 0.8  # the share of a factor that each update keeps
FLOOR = 1e-4  # added to a factor's eigenvalues, as a share of their mean
POWER = 0.75  # each factor is inverted to this power. With 1 it would be K-FAC, and with 1/2 Shampoo.
LONGEST_SIDE = 512  # a longer side gets no factor
SMALL = 128  # a parameter with no more numbers is taken for a vector, so that its one factor is its whole block


class Side(NamedTuple):
    """The rows or the columns of a parameter. A side that is too long, or of length 1, has empty tensors."""

    factor: Tensor
    basis: Tensor  # its eigenvectors
    curvatures: Tensor  # its eigenvalues to `POWER`, scaled so that their inverses have a mean of 1

    @classmethod
    def new(cls, length: int, like: Tensor) -> "Side":
        length = length if 1 < length <= LONGEST_SIDE else 0
        ones = like.new_ones(length)
        return cls(like.new_zeros(length, length), ones.diag(), ones)

    def updated(self, own: Tensor, other: Tensor) -> "Side":
        """Returns the side after a batch, from the vectors of this side and of the other in its outer products."""
        if not len(self.factor):
            return self
        rows = (own * other.norm(dim=2, keepdim=True)).flatten(0, 1)
        factor = torch.addmm(self.factor, rows.T, rows, beta=MEMORY)
        decomposition = eigendecomposition(factor)
        if decomposition is None:
            return self
        values, basis = decomposition
        curvatures = (values / values.mean()).nan_to_num_(1).add_(FLOOR).pow_(POWER)
        return Side(factor, basis.contiguous(), curvatures * curvatures.reciprocal().mean())

    def root(self, damping: float, penalty: float) -> Tensor | None:
        """Returns the inverse root of this side's damped factor, or None if the side has no factor."""
        return self.basis * (damping * self.curvatures + penalty).rsqrt() if len(self.basis) else None


class Root(NamedTuple):
    """A root S of one parameter's damped preconditioner S S'. It has a matrix or None for each side, and a scale."""

    shape: tuple[int, int]
    left: Tensor | None
    right: Tensor | None
    scale: float

    def whitened(self, part: OuterProducts) -> OuterProducts:
        """Returns the parameter's part of J S."""
        left, right = part.reshaped(self.shape)
        right = _times(right, self.right)
        return OuterProducts(_times(left, self.left), right if self.scale == 1 else self.scale * right)

    def squared_times(self, vector: Tensor) -> Tensor:
        """Returns S S' times the parameter's part of a vector."""
        matrix = vector.view(self.shape)
        if self.left is not None:
            matrix = self.left @ (self.left.T @ matrix)
        if self.right is not None:
            matrix = (matrix @ self.right) @ self.right.T
        return self.scale**2 * matrix.flatten()


class FactoredBlock(NamedTuple):
    """One parameter, taken for a matrix of this shape, with its two sides."""

    shape: tuple[int, int]
    left: Side
    right: Side

    @classmethod
    def new(cls, shape: torch.Size, like: Tensor) -> "FactoredBlock":
        rows = shape[0] if shape.numel() > SMALL else shape.numel()
        columns = shape.numel() // rows if rows else 1
        return cls((rows, columns), Side.new(rows, like), Side.new(columns, like))

    def updated(self, part: OuterProducts) -> "FactoredBlock":
        left, right = part.reshaped(self.shape)
        return FactoredBlock(self.shape, self.left.updated(left, right), self.right.updated(right, left))

    def root(self, damping: float, penalty: float) -> Root:
        """Returns the inverse root of the damping times the curvatures, plus the penalty.

        Two sides each take the root of both terms, as in K-FAC. That keeps the product's form, and only adds damping.
        """
        count = sum(len(side.basis) > 0 for side in (self.left, self.right))
        if not count:
            return Root(self.shape, None, None, (damping + penalty) ** -0.5)
        side_damping = damping ** (1 / count)
        side_penalty = penalty ** (1 / count)
        left = self.left.root(side_damping, side_penalty)
        right = self.right.root(side_damping, side_penalty)
        return Root(self.shape, left, right, 1.0)


def _times(vectors: Tensor, matrix: Tensor | None) -> Tensor:
    return vectors if matrix is None else vectors @ matrix.to(vectors.dtype)
