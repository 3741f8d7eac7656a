"""The L-BFGS matrix in the compact form of Byrd, Nocedal and Schnabel, on one ring buffer.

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
    """P, where H0 = P / gamma. It is symmetric and positive definite."""

    def multiply_(self, vector: Tensor) -> None: ...

    def quadratic(self, vector: Tensor) -> float: ...


class _SlotViews(NamedTuple):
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
        # R^-1 without the newest pair's column; all of it, as of the last product; and D.
        self._small = torch.zeros(2 * capacity + 1, capacity, dtype=torch.float64, device="cpu")
        self._small_state = {"inverse": self._small[:capacity], "curvatures": self._small[-1]}
        self._newest_sy = 1.0
        self._one_hot = (torch.arange(2 * capacity + 1, device="cpu") == capacity).double()
        self._appended = 0
        self._view_filled_part()

    def __len__(self) -> int:
        return min(self._appended, self.capacity)

    def _view_filled_part(self) -> None:
        """Making a view costs as much as the algebra on it, so the views are kept."""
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
            unit = self._one_hot[self.capacity - slot :][: len(self)]
            small = self._inverse[slot], self._completed[:, slot], self._curvatures[slot], unit
            self._slot_views[slot] = _SlotViews(self._ring[0, slot], self._ring[1, slot], *small)
        return self._slot_views[slot]

    def append(self, s: Tensor, sy: float) -> Tensor:
        """Stores a pair in place of the oldest, and returns the row for its y. A product comes between two calls."""
        self._inverse.copy_(self._completed)
        self._appended += 1
        if self._appended <= self.capacity:
            self._view_filled_part()
        newest, self._newest_sy = self._newest(), sy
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
        newest, rho = self._newest(), 1 / self._newest_sy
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
        weights = torch.mv(self._completed_t, yr.addcmul_(self._curvatures, w, value=-1))  # the second loop's nu - mu
        self._products.combine(self._steps, weights, out, scale, out)

    def solve(self, vector: Tensor, gamma: float) -> Tensor:
        """Returns B vector, where B is the inverse of H for H0 = I / gamma. It costs about p products with H."""
        if not self._appended:
            return vector * gamma
        age = (torch.arange(len(self), device="cpu") - self._appended) % len(self)
        ss, sy = (self._products.gram(self._steps, rows) for rows in (self._steps, self._changes))
        lower = sy * (age[:, None] > age)
        middle = torch.cat((torch.cat((gamma * ss, lower), 1), torch.cat((lower.T, -self._curvatures.diag()), 1)))
        sv, yv = (self._products.project(rows, vector) for rows in (self._steps, self._changes))
        weights = torch.linalg.solve_ex(middle, torch.cat((gamma * sv, yv))).result
        of_s, of_y = weights.to(vector.dtype).to(vector.device).chunk(2)
        return gamma * (vector - of_s @ self._steps) - of_y @ self._changes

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
