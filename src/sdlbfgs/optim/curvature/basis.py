"""An orthonormal basis Z of long vectors, which grows a row at a time. Coordinates are float64, on the CPU.

Z = T W, where the stored rows W are only nearly orthonormal, and the small matrix T makes up the difference. So a
second orthogonalization, or the loss of some columns, changes T and does not rewrite W.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from sdlbfgs.optim.core.scalars import norm
from sdlbfgs.optim.curvature.products import Products, products_for, to_exact

AXES_UP_TO = 200  # parameters. So few begin with the axes as their basis, which mixes no small number with a large one.
FUSE_FROM = 4_000_000  # numbers in W. Fewer stay in the cache, where more passes cost little.
BLOCK = 4096  # columns that are rewritten at once
LARGEST_MIX = 10  # an entry of T above it would magnify the rounding in W


class Basis:
    def __init__(self, capacity: int, size: int, dtype: torch.dtype, device: torch.device) -> None:
        self.capacity, self.size = capacity, size
        self._products = products_for(capacity * size, device) if capacity * size >= FUSE_FROM else Products()
        self._store = self._products.empty((capacity, size), dtype, device)
        self._eps = torch.finfo(dtype).eps
        self._mix = identity(0)  # T

    def __len__(self) -> int:
        return self._mix.shape[0]

    @property
    def _rows(self) -> Tensor:
        return self._store[: len(self)]

    def clear(self, with_axes: bool) -> None:
        self._mix = identity(self.size if with_axes and self.size <= min(self.capacity, AXES_UP_TO) else 0)
        self._rows.zero_().diagonal().fill_(1)

    def absorb(self, vector: Tensor) -> Tensor:
        """Returns the vector's coordinates, after making a new row of any part of it that lies outside."""
        rows, mix, products, count = self._rows, self._mix, self._products, len(self)
        if not (scale := norm(vector)):
            return mix.new_zeros(count)
        coordinates = inside = torch.mv(mix, products.project(rows, vector))
        if count == self.capacity:
            return coordinates
        row = torch.div(vector, scale, out=self._store[count])
        if count:
            inside = torch.mv(mix, products.combine_and_project(rows, (coordinates @ mix).div_(scale), row, 1.0, row))
            coordinates.add_(inside, alpha=scale)
        length, overlap = norm(row), norm(inside)
        if length <= max(4 * self._eps, 2 * overlap):  # it is rounding
            return coordinates
        row.div_(length)
        outside = math.sqrt(length**2 - overlap**2)
        self._mix = pad(mix, (0, 1, 0, 1))
        torch.div(pad(inside @ mix, (0, 1), value=-length), -outside, out=self._mix[count])
        return pad(coordinates, (0, 1), value=outside * scale)

    def expand(self, coordinates: Tensor, out: Tensor) -> None:
        self._products.combine(self._rows, coordinates @ self._mix, out.zero_(), -1.0, out)

    def keep(self, directions: Tensor) -> None:
        """Replaces Z by `directions` @ Z."""
        self._rewrite(directions @ self._mix, self._rows)

    def erase(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Zeroes these columns. Returns V and the shares L: the new basis is L^-1/2 V' times what is left of Z."""
        rows, mix = self._rows, self._mix
        lost = sum(to_exact(part @ part.T) for part in (rows[:, chunk] for chunk in columns.split(BLOCK)))
        rows.index_fill_(1, columns, 0)
        shares, turn = torch.linalg.eigh(identity(len(self)) - mix @ lost @ mix.T)
        kept = shares > 10 * math.sqrt(self._eps)
        shares, turn = shares[kept].clamp_(max=1), turn[:, kept]
        self._mix = (turn * shares.rsqrt()).T @ mix
        if len(self) < len(rows) or (self._mix.abs() > LARGEST_MIX).any():
            self._rewrite(self._mix, rows)
            lower = torch.linalg.cholesky(to_exact(self._rows @ self._rows.T))
            self._mix = torch.linalg.solve_triangular(lower, self._mix, upper=False).contiguous()
        return turn, shares

    def _rewrite(self, weights: Tensor, rows: Tensor) -> None:
        weights = weights.to(rows.dtype).to(rows.device)
        for block in rows.split(BLOCK, dim=1):
            block[: len(weights)] = weights @ block
        self._mix = identity(len(weights))

    def state_dict(self) -> dict[str, Any]:
        return {"rows": self._rows.clone(), "mix": self._mix.clone()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._mix = to_exact(state["mix"]).clone()
        self._rows.copy_(state["rows"])


def identity(size: int) -> Tensor:
    return torch.eye(size, dtype=torch.float64, device="cpu")
