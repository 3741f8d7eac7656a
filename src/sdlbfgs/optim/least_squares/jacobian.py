"""Keeps a Jacobian as the outer products of each layer's slopes and inputs."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

MOST_NUMBERS = 250_000_000  # the most entries of one matrix, which then takes 2 GB
MOST_PADDING = 8  # giving each residual as many terms as the longest has may multiply the terms by this
CHUNK = 2**22  # so many entries are written out at once
LEAST_CHUNK_ROWS = 128


class OuterProducts(NamedTuple):
    """One parameter's part of a Jacobian, as sums of outer products.

    The derivative of residual i by a p x q parameter is the sum over t of outer(left[i, t], right[i, t]).
    """

    left: Tensor  # (residuals, terms, p)
    right: Tensor  # (residuals, terms, q)

    @classmethod
    def of_dense(cls, rows: Tensor) -> "OuterProducts":
        """Returns the part that has these rows."""
        return cls(rows.unsqueeze(1), rows.new_ones(len(rows), 1, 1))

    @classmethod
    def of_terms(cls, left: Tensor, right: Tensor, residuals: Tensor, count: int) -> "OuterProducts | None":
        """Returns the part in which each pair of rows of `left` and `right` is one term of one of `count` residuals.

        `residuals` has each pair's residual. It returns None if the part would take too much memory.
        """
        residuals, order = residuals.sort(stable=True)
        # These count up from 0 within each residual.
        terms = torch.arange(len(order), device=order.device) - torch.searchsorted(residuals, residuals)
        most_terms = int(terms.max()) + 1 if len(terms) else 0
        size = left.shape[1] * right.shape[1]
        padded_size = most_terms * (left.shape[1] + right.shape[1])
        is_lean = count * most_terms <= MOST_PADDING * len(order)
        if is_lean or (padded_size <= size and count * padded_size <= MOST_NUMBERS):

            def padded(side: Tensor) -> Tensor:
                return side.new_zeros(count, most_terms, side.shape[1]).index_put_((residuals, terms), side[order])

            return cls(padded(left), padded(right))
        if count * size > MOST_NUMBERS:
            return None
        rows = left.new_zeros(count, size)
        at_once = max(CHUNK // size, 1)
        for own, chosen in zip(residuals.split(at_once), order.split(at_once), strict=True):
            rows.index_add_(0, own, cls(left[chosen, None], right[chosen, None]).dense())
        return cls.of_dense(rows)

    @classmethod
    def joined(cls, pieces: Sequence[tuple[slice, "OuterProducts"]], count: int) -> "OuterProducts":
        """Joins pieces that each have some of `count` residuals. The other residuals' derivatives are zero."""
        if len(pieces) == 1 and len(pieces[0][1].left) == count:
            return pieces[0][1]
        if len({piece.right.shape[2] for _, piece in pieces}) > 1:  # some are factored, and some written out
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

    def compact(self) -> "OuterProducts":
        """Returns the same derivatives, written out if that takes fewer numbers."""
        factored_size = self.left.shape[1] * sum(self.shape)
        return self.of_dense(self.dense()) if factored_size > self.size + 1 else self

    def reshaped(self, shape: tuple[int, int]) -> "OuterProducts":
        """Returns the same derivatives, with the parameter's numbers taken for a matrix of this shape."""
        if shape == self.shape:
            return self
        if not self.left.shape[1]:  # a parameter that has no part in the loss has no terms
            return OuterProducts(*(self.left.new_zeros(len(self.left), 0, length) for length in shape))
        if shape[1] == 1:
            return self.of_dense(self.dense())
        matrices = self.dense().view(len(self.left), *shape)
        units = torch.eye(min(shape), dtype=matrices.dtype, device=matrices.device).expand(len(matrices), -1, -1)
        return OuterProducts(matrices.mT, units) if shape[1] <= shape[0] else OuterProducts(units, matrices)

    def dense(self, rows: slice = slice(None)) -> Tensor:
        """Returns these rows of the part, written out."""
        left = self.left[rows].mT
        right = self.right[rows]
        return (left * right if right.shape[1] == 1 else left @ right).flatten(1)

    def times(self, vector: Tensor) -> Tensor:
        return (self.left @ vector.view(self.shape)).mul_(self.right).sum(dim=(1, 2))

    def transposed_times(self, vector: Tensor) -> Tensor:
        weighted = self.right * vector.view(-1, 1, 1)
        return (self.left.flatten(0, 1).T @ weighted.flatten(0, 1)).flatten()

    def column_squares(self) -> Tensor:
        """Returns each column's squared norm, which is exact for one term, and of the right size for more."""
        return (self.left.square().flatten(0, 1).T @ self.right.square().flatten(0, 1)).flatten()


class Jacobian:
    """A matrix with one row for each residual, and one part of its columns for each parameter."""

    def __init__(self, parts: Sequence[OuterProducts]) -> None:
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
        pieces = vector.split(self.sizes)
        return torch.stack([part.times(piece) for part, piece in zip(self.parts, pieces, strict=True)]).sum(dim=0)

    def transposed_times(self, vector: Tensor) -> Tensor:
        return torch.cat([part.transposed_times(vector) for part in self.parts])

    def scaled(self, scales: Tensor) -> "Jacobian":
        """Returns the Jacobian with each column times its scale. A part keeps its factors if it has one scale."""
        parts = []
        for part, scale in zip(self.parts, scales.split(self.sizes), strict=True):
            if (scale == scale[:1]).all():
                parts.append(OuterProducts(part.left * scale[:1], part.right) if len(scale) else part)
            else:
                parts.append(OuterProducts.of_dense(part.dense().mul_(scale)))
        return Jacobian(parts)

    def chunks(self, scales: Tensor) -> Iterator[tuple[slice, Tensor]]:
        """Yields its rows, some at a time, with the columns scaled."""
        m, n = self.shape
        at_once = max(CHUNK // n, LEAST_CHUNK_ROWS)
        for start in range(0, max(m, 1), at_once):
            rows = slice(start, start + at_once)
            yield rows, torch.cat([part.dense(rows) for part in self.parts], dim=1).mul_(scales)
