"""A Jacobian, kept as the outer products of each layer's slopes and inputs."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

MOST_NUMBERS = 250_000_000  # in one matrix, which is 2 GB
MOST_PADDING = 8  # times the terms that there are, when each residual is given as many as the longest has
CHUNK = 2**22  # numbers that are written out at once


class Products(NamedTuple):
    """The derivative of residual i by a p x q parameter is the sum over t of outer(left[i, t], right[i, t])."""

    left: Tensor  # (residuals, terms, p)
    right: Tensor  # (residuals, terms, q)

    @classmethod
    def of_dense(cls, rows: Tensor) -> "Products":
        return cls(rows.unsqueeze(1), rows.new_ones(len(rows), 1, 1))

    @classmethod
    def of_terms(cls, left: Tensor, right: Tensor, residuals: Tensor, count: int) -> "Products | None":
        """Adds the outer product of each pair of rows to its residual. Returns None if that takes too much memory."""
        residuals, order = residuals.sort(stable=True)
        terms = torch.arange(len(order), device=order.device) - torch.searchsorted(residuals, residuals)
        most = int(terms.max()) + 1 if len(terms) else 0
        size = left.shape[1] * right.shape[1]
        padded_size = most * (left.shape[1] + right.shape[1])
        is_lean = count * most <= MOST_PADDING * len(order)
        if is_lean or (padded_size <= size and count * padded_size <= MOST_NUMBERS):
            places = residuals, terms
            return cls(*(s.new_zeros(count, most, s.shape[1]).index_put_(places, s[order]) for s in (left, right)))
        if count * size > MOST_NUMBERS:
            return None
        rows = left.new_zeros(count, size)
        at_once = max(CHUNK // size, 1)
        for own, chosen in zip(residuals.split(at_once), order.split(at_once), strict=True):
            rows.index_add_(0, own, cls(left[chosen, None], right[chosen, None]).dense())
        return cls.of_dense(rows)

    @classmethod
    def joined(cls, pieces: Sequence[tuple[slice, "Products"]], count: int) -> "Products":
        """Joins pieces that each have some of `count` residuals. The other residuals' derivatives are zero."""
        if len(pieces) == 1 and len(pieces[0][1].left) == count:
            return pieces[0][1]
        if len({piece.right.shape[2] for _, piece in pieces}) > 1:
            pieces = [(rows, cls.of_dense(piece.dense())) for rows, piece in pieces]
        terms = max(piece.left.shape[1] for _, piece in pieces)
        whole = cls(*(side.new_zeros(count, terms, side.shape[2]) for side in pieces[0][1]))
        for rows, piece in pieces:
            for target, side in zip(whole, piece, strict=True):
                target[rows, : side.shape[1]] = side
        return whole

    @property
    def shape(self) -> tuple[int, int]:
        return self.left.shape[2], self.right.shape[2]

    @property
    def size(self) -> int:
        return self.left.shape[2] * self.right.shape[2]

    def compact(self) -> "Products":
        """Returns the same derivatives, written out if that takes fewer numbers."""
        return self.of_dense(self.dense()) if self.left.shape[1] * sum(self.shape) > self.size + 1 else self

    def reshaped(self, shape: tuple[int, int]) -> "Products":
        """Returns the same derivatives, with the parameter's numbers taken for a matrix of this shape."""
        if shape == self.shape:
            return self
        if not self.left.shape[1]:  # as of a parameter that has no part in the loss
            return Products(*(self.left.new_zeros(len(self.left), 0, length) for length in shape))
        if shape[1] == 1:
            return self.of_dense(self.dense())
        matrices = self.dense().view(len(self.left), *shape)
        units = torch.eye(min(shape), dtype=matrices.dtype, device=matrices.device).expand(len(matrices), -1, -1)
        return Products(matrices.mT, units) if shape[1] <= shape[0] else Products(units, matrices)

    def dense(self, rows: slice = slice(None)) -> Tensor:
        left, right = self.left[rows].mT, self.right[rows]
        return (left * right if right.shape[1] == 1 else left @ right).flatten(1)

    def times(self, vector: Tensor) -> Tensor:
        return (self.left @ vector.view(self.shape)).mul_(self.right).sum(dim=(1, 2))

    def transposed_times(self, vector: Tensor) -> Tensor:
        return (self.left.flatten(0, 1).T @ (self.right * vector.view(-1, 1, 1)).flatten(0, 1)).flatten()

    def column_squares(self) -> Tensor:
        """Returns each column's squared norm, which is exact for one term, and of the right size for more."""
        return (self.left.square().flatten(0, 1).T @ self.right.square().flatten(0, 1)).flatten()


class Jacobian:
    """A matrix with one row for each residual, and one part of its columns for each parameter."""

    def __init__(self, parts: Sequence[Products]) -> None:
        self.parts = parts
        self.sizes = [part.size for part in parts]
        self.shape = len(parts[0].left), sum(self.sizes)

    @cached_property
    def column_squares(self) -> Tensor:
        return torch.cat([part.column_squares() for part in self.parts])

    @cached_property
    def squared_norm(self) -> float:
        """The sum of `column_squares`, at a fraction of their cost."""
        norms = [(part.left.norm(dim=2) * part.right.norm(dim=2)).norm() for part in self.parts]
        return torch.stack(norms).square().sum().item()

    def times(self, vector: Tensor) -> Tensor:
        return torch.stack(list(map(Products.times, self.parts, vector.split(self.sizes)))).sum(dim=0)

    def transposed_times(self, vector: Tensor) -> Tensor:
        return torch.cat([part.transposed_times(vector) for part in self.parts])

    def scaled(self, scales: Tensor) -> "Jacobian":
        """Returns the Jacobian with each column times its scale. A part keeps its factors if it has one scale."""
        parts = []
        for part, scale in zip(self.parts, scales.split(self.sizes), strict=True):
            if (scale == scale[:1]).all():
                parts.append(Products(part.left * scale[:1], part.right) if len(scale) else part)
            else:
                parts.append(Products.of_dense(part.dense().mul_(scale)))
        return Jacobian(parts)

    def chunks(self, scales: Tensor) -> Iterator[tuple[slice, Tensor]]:
        """Yields its rows, some at a time, with the columns scaled."""
        for start in range(0, max(self.shape[0], 1), count := max(CHUNK // self.shape[1], 128)):
            rows = slice(start, start + count)
            yield rows, torch.cat([part.dense(rows) for part in self.parts], dim=1).mul_(scales)
