"""A Jacobian, kept as the outer products of each layer's slopes and inputs."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

CHUNK = 2**22  # numbers that are written out at once


class Products(NamedTuple):
    """The derivative of residual i by a p x q parameter is the sum over t of outer(left[i, t], right[i, t])."""

    left: Tensor  # (residuals, terms, p)
    right: Tensor  # (residuals, terms, q)

    @classmethod
    def of_dense(cls, rows: Tensor) -> "Products":
        return cls(rows.unsqueeze(1), rows.new_ones(len(rows), 1, 1))

    @classmethod
    def joined(cls, pieces: Sequence[tuple[slice, "Products"]], count: int) -> "Products":
        """Each piece has some of `count` residuals. The others' derivatives are zero."""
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

    def dense(self, rows: slice = slice(None)) -> Tensor:
        left, right = self.left[rows].mT, self.right[rows]
        return (left * right if right.shape[1] == 1 else left @ right).flatten(1)

    def times(self, vector: Tensor) -> Tensor:
        return (self.left @ vector.view(self.shape)).mul_(self.right).sum(dim=(1, 2))

    def transposed_times(self, vector: Tensor) -> Tensor:
        return (self.left.flatten(0, 1).T @ (self.right * vector.view(-1, 1, 1)).flatten(0, 1)).flatten()

    def column_squares(self) -> Tensor:
        """Exact for one term, and of the right size for more."""
        return (self.left.square().flatten(0, 1).T @ self.right.square().flatten(0, 1)).flatten()


class Jacobian:
    def __init__(self, parts: Sequence[Products]) -> None:
        self.parts, self.sizes = parts, [part.size for part in parts]
        self.shape = len(parts[0].left), sum(self.sizes)
        self.column_squares = torch.cat([part.column_squares() for part in parts])

    def times(self, vector: Tensor) -> Tensor:
        return torch.stack(list(map(Products.times, self.parts, vector.split(self.sizes)))).sum(dim=0)

    def transposed_times(self, vector: Tensor) -> Tensor:
        return torch.cat([part.transposed_times(vector) for part in self.parts])

    def chunks(self, scales: Tensor) -> Iterator[tuple[slice, Tensor]]:
        """Its rows, some at a time, with the columns scaled."""
        for start in range(0, max(self.shape[0], 1), count := max(CHUNK // self.shape[1], 128)):
            rows = slice(start, start + count)
            yield rows, torch.cat([part.dense(rows) for part in self.parts], dim=1).mul_(scales)
