"""Keeps an orthonormal basis Z of long vectors, which grows a row at a time. Coordinates are float64, on the CPU.

Z = T W, where the stored rows W are only nearly orthonormal, and the small matrix T makes up the difference. So a
second orthogonalization, or the loss of some columns, changes T and does not rewrite W.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from sdlbfgs.optim.core.arrays import as_array, as_tensor
from sdlbfgs.optim.core.flat import FlatParameters
from sdlbfgs.optim.core.scalars import norm
from sdlbfgs.optim.curvature.products import products_for, to_exact

AXES_UP_TO = 200  # so few parameters begin with the axes as their basis, which mixes no small number with a large one
FUSE_FROM = 4_000_000  # a W with fewer numbers stays in the cache, where the extra passes of plain torch cost little
BLOCK = 4096  # so many columns are rewritten at once
LARGEST_MIX = 10  # an entry of T above it would magnify the rounding in W
# What is left of a unit vector outside the basis is rounding, unless it is longer than both of these.
LEAST_ROUNDINGS = 4  # times the machine epsilon
LEAST_OVERLAPS = 2  # times what still lies inside the basis
LEAST_SHARE = 10  # a direction is dropped if erasing leaves less of it than this times the root of the machine epsilon


class Basis:
    """An orthonormal basis of a subspace of the parameters, with room for a fixed number of vectors."""

    def __init__(self, capacity: int, parameters: FlatParameters) -> None:
        self.capacity = capacity
        self.size = parameters.whole_size
        self._space = parameters.space
        self._products = products_for(capacity * self.size, parameters.device, self._space, FUSE_FROM)
        self._store = self._products.zeros((capacity, parameters.size), parameters.dtype, parameters.device)
        self._eps = torch.finfo(parameters.dtype).eps
        self._mix = identity(0)  # T

    def __len__(self) -> int:
        return self._mix.shape[0]

    @property
    def _rows(self) -> Tensor:
        return self._store[: len(self)]

    def clear(self, with_axes: bool) -> None:
        """Empties the basis. If `with_axes` allows it, a small problem gets the axes as its basis instead."""
        with_axes = with_axes and not self._space.group and self.size <= min(self.capacity, AXES_UP_TO)
        self._mix = identity(self.size if with_axes else 0)
        self._rows.zero_().diagonal().fill_(1)

    def absorb(self, vector: Tensor) -> Tensor:
        """Returns the vector's coordinates, after making a new row of any part of it that lies outside."""
        rows = self._rows
        mix = self._mix
        count = len(self)
        scale = self._space.norm(vector)
        if not scale:
            return mix.new_zeros(count)
        coordinates = torch.mv(mix, as_tensor(self._products.project(rows, vector)))
        if count == self.capacity:
            return coordinates
        row = torch.div(vector, scale, out=self._store[count])
        inside = coordinates  # the new row's coordinates in the old basis, which are none if that is empty
        if count:
            weights = (coordinates @ mix).div_(scale)
            inside = torch.mv(
                mix, as_tensor(self._products.combine_and_project(rows, as_array(weights), row, 1.0, row))
            )
            coordinates.add_(inside, alpha=scale)
        length = self._space.norm(row)
        overlap = norm(inside)
        if length <= max(LEAST_ROUNDINGS * self._eps, LEAST_OVERLAPS * overlap):
            return coordinates
        row.div_(length)
        outside = math.sqrt(length**2 - overlap**2)
        # The new row of T takes out what the stored row still has inside the old basis.
        self._mix = pad(mix, (0, 1, 0, 1))
        torch.div(pad(inside @ mix, (0, 1), value=-length), -outside, out=self._mix[count])
        return pad(coordinates, (0, 1), value=outside * scale)

    def expand(self, coordinates: Tensor, out: Tensor) -> None:
        """Writes the long vector that has these coordinates."""
        self._products.combine(self._rows, as_array(coordinates @ self._mix), out.zero_(), -1.0, out)

    def keep(self, directions: Tensor) -> None:
        """Replaces Z by `directions` @ Z."""
        self._rewrite(directions @ self._mix, self._rows)

    def erase(self, mask: Tensor) -> tuple[Tensor, Tensor]:
        """Zeroes these columns. Returns V and the shares L: the new basis is L^-1/2 V' times what is left of Z."""
        rows = self._rows
        mix = self._mix
        counted = self._space.counted(rows)
        lost = rows.new_zeros(len(rows), len(rows))  # the Gram matrix of the erased columns
        for chunk in self._space.counted(mask).nonzero().squeeze(1).split(BLOCK):
            columns = counted[:, chunk]
            lost.addmm_(columns, columns.T)
        lost = to_exact(self._space.summed(lost))
        rows.index_fill_(1, mask.nonzero().squeeze(1), 0)
        shares, turn = torch.linalg.eigh(identity(len(self)) - mix @ lost @ mix.T)
        kept = shares > LEAST_SHARE * math.sqrt(self._eps)
        shares = shares[kept].clamp_(max=1)
        turn = turn[:, kept]
        self._mix = (turn * shares.rsqrt()).T @ mix
        if len(self) < len(rows) or (self._mix.abs() > LARGEST_MIX).any():
            self._rewrite(self._mix, rows)
            lower = torch.linalg.cholesky(self._products.gram(self._rows, self._rows))
            self._mix = torch.linalg.solve_triangular(lower, self._mix, upper=False).contiguous()
        return turn, shares

    def _rewrite(self, weights: Tensor, rows: Tensor) -> None:
        """Replaces W by `weights` @ `rows`, in place, and T by the identity."""
        weights = weights.to(rows.dtype).to(rows.device)
        for block in rows.split(BLOCK, dim=1):
            block[: len(weights)] = weights @ block
        self._mix = identity(len(weights))

    def vectors(self) -> dict[str, Tensor]:
        return {"basis": self._store}

    def numbers(self) -> dict[str, Any]:
        return {"rows": len(self), "mix": self.padded(self._mix)}

    def restore(self, numbers: dict[str, Any]) -> None:
        self._mix = identity(numbers["rows"])  # which gives `unpadded` the length
        self._mix = self.unpadded(numbers["mix"])

    def padded(self, coordinates: Tensor) -> Tensor:
        """Pads coordinates with zeros, to the shape that they have when the basis is full."""
        return pad(coordinates, (0, self.capacity - len(coordinates)) * coordinates.dim())

    def unpadded(self, saved: Tensor) -> Tensor:
        """Returns a copy of saved coordinates, without the zeros that `padded` added."""
        used = (slice(len(self)),) * saved.dim()
        return to_exact(saved[used]).clone(memory_format=torch.contiguous_format)


def identity(size: int) -> Tensor:
    return torch.eye(size, dtype=torch.float64, device="cpu")
