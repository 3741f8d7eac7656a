"""Keeps the L-BFGS matrix in the compact form of Byrd, Nocedal and Schnabel, on one ring buffer.

This is the matrix of equation 3.9, and its product with v is what the two loops of Procedure 3.1 compute.
The rows of S and Y are the stored pairs. R holds s_i'y_j where pair i is no newer than pair j, and D is its diagonal:

    w = R^-1 S v,    r = H0 (v - Y'w),    H v = r - S' R^-T (Y r - D w).

Only R^-1 and D are kept, in float64 and in the ring's own order. R is triangular in order of age, so dropping the
oldest pair drops one row of R^-1, and a new pair adds one column. That column needs S y, which waits for the next
product so that both read S together.
"""

from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from sdlbfgs.optim.core.engine_state import fill_
from sdlbfgs.optim.core.flat import FlatParameters
from sdlbfgs.optim.curvature.products import products_for


class InitialMatrix(Protocol):
    """A symmetric and positive definite matrix P, from which the initial matrix is H0 = P / gamma."""

    def multiply_(self, vector: Tensor) -> None:
        """Multiplies the vector by P, in place."""

    def quadratic(self, vector: Tensor) -> float:
        """Returns v'Pv for the vector v."""


class _SlotViews(NamedTuple):
    """Views of all that belongs to the pair in one slot of the ring."""

    s: Tensor
    y: Tensor
    inverse_row: Tensor
    completed_column: Tensor
    curvature: Tensor
    unit: Tensor  # the identity's column


class History:
    """The last p pairs, and the product of their L-BFGS matrix with a vector."""

    def __init__(self, capacity: int, parameters: FlatParameters) -> None:
        self.capacity = capacity
        self._products = products_for(capacity * parameters.whole_size, parameters.device, parameters.space)
        self._ring = self._products.zeros((2, capacity, parameters.size), parameters.dtype, parameters.device)
        # The first p rows hold R^-1 without the newest pair's column. The next p hold R^-1 as the last product
        # completed it. The last row holds the diagonal of D.
        self._small = torch.zeros(2 * capacity + 1, capacity, dtype=torch.float64, device="cpu")
        self._small_state = {"inverse": self._small[:capacity], "curvatures": self._small[-1]}
        self._newest_sy = 1.0
        # Each column of the identity is a slice of this.
        self._one_hot = (torch.arange(2 * capacity + 1, device="cpu") == capacity).double()
        self._appended = 0  # pairs so far, including those that have been dropped
        self._view_filled_part()

    def __len__(self) -> int:
        return min(self._appended, self.capacity)

    def _view_filled_part(self) -> None:
        """Makes views of the slots in use. They are kept, since making one costs as much as the algebra on it."""
        count = len(self)
        self._steps, self._changes = self._ring[:, :count]
        self._inverse = self._small[:count, :count]
        self._completed = self._small[self.capacity : self.capacity + count, :count]
        self._curvatures = self._small[-1, :count]
        self._completed_t = self._completed.t()
        self._slot_views: dict[int, _SlotViews] = {}

    def _newest(self) -> _SlotViews:
        slot = (self._appended - 1) % self.capacity
        if slot not in self._slot_views:
            self._slot_views[slot] = _SlotViews(
                s=self._ring[0, slot],
                y=self._ring[1, slot],
                inverse_row=self._inverse[slot],
                completed_column=self._completed[:, slot],
                curvature=self._curvatures[slot],
                unit=self._one_hot[self.capacity - slot :][: len(self)],
            )
        return self._slot_views[slot]

    def append(self, s: Tensor, sy: float) -> Tensor:
        """Stores a pair in place of the oldest, and returns the row into which the caller writes its y.

        `multiply` must be called between two calls, since it completes the pair's column of R^-1.
        """
        self._inverse.copy_(self._completed)
        self._appended += 1
        if self._appended <= self.capacity:
            self._view_filled_part()
        self._newest_sy = sy
        newest = self._newest()
        newest.inverse_row.zero_()
        newest.curvature.fill_(sy)
        newest.s.copy_(s)
        return newest.y

    def newest_step(self) -> Tensor:
        return self._newest().s

    def clear(self) -> None:
        self._appended = 0
        self._small.zero_()
        self._view_filled_part()

    def multiply(
        self, vector: Tensor, gamma: float, scale: float, out: Tensor, initial: InitialMatrix | None = None
    ) -> None:
        """Writes `scale * H vector`, as steps 4 to 12 of Procedure 3.1 would. H0 is `initial`, or I, over gamma."""
        if not self._appended:
            torch.mul(vector, scale / gamma, out=out)
            if initial:
                initial.multiply_(out)
            return
        newest = self._newest()
        rho = 1 / self._newest_sy
        sy, sv = self._products.project_two(self._steps, newest.y, vector)
        self._completed.copy_(self._inverse)
        torch.addmv(newest.unit, self._inverse, sy, beta=rho, alpha=-rho, out=newest.completed_column)
        w = torch.mv(self._completed, sv)  # the first loop's mu
        if initial:
            self._products.combine(self._changes, w, vector, 1 / gamma, out)
            initial.multiply_(out)
            yr = self._products.project(self._changes, out)
        else:
            yr = self._products.combine_and_project(self._changes, w, vector, 1 / gamma, out)
        yr_less_dw = yr.addcmul_(self._curvatures, w, value=-1)
        weights = torch.mv(self._completed_t, yr_less_dw)  # the second loop's nu - mu
        self._products.combine(self._steps, weights, out, scale, out)

    def solve(self, vector: Tensor, gamma: float) -> Tensor:
        """Returns B vector, where B is the inverse of H for H0 = I / gamma. It costs about p products with H."""
        if not self._appended:
            return vector * gamma
        # With L as the part of S Y' that R leaves out, and W as the rows of gamma S and of Y,
        # B = gamma I - W' M^-1 W, where M = [[gamma S S', L], [L', -D]].
        arrival = (torch.arange(len(self), device="cpu") - self._appended) % len(self)  # 0 for the oldest pair
        ss = self._products.gram(self._steps, self._steps)
        sy = self._products.gram(self._steps, self._changes)
        lower = sy * (arrival[:, None] > arrival)
        top = torch.cat((gamma * ss, lower), dim=1)
        bottom = torch.cat((lower.T, -self._curvatures.diag()), dim=1)
        middle = torch.cat((top, bottom))
        sv = self._products.project(self._steps, vector)
        yv = self._products.project(self._changes, vector)
        weights = torch.linalg.solve_ex(middle, torch.cat((gamma * sv, yv))).result
        s_weights, y_weights = weights.to(vector.dtype).to(vector.device).chunk(2)
        return gamma * (vector - s_weights @ self._steps) - y_weights @ self._changes

    def vectors(self) -> dict[str, Tensor]:
        return {"steps": self._ring[0], "changes": self._ring[1]}

    def numbers(self) -> dict[str, Any]:
        return self._small_state | {"appended": self._appended}

    def restore(self, numbers: dict[str, Any]) -> None:
        self._appended = numbers["appended"]
        self._view_filled_part()
        for key, small in self._small_state.items():
            fill_(small, numbers[key])
        if self._appended:
            self._newest_sy = self._newest().curvature.item()
