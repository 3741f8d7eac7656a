"""Keeps the L-BFGS matrix in the compact form of Byrd, Nocedal and Schnabel, on one ring buffer.

This is the matrix of equation 3.9, and its product with v is what the two loops of Procedure 3.1 compute.
The rows of S and Y are the stored pairs. R holds s_i'y_j where pair i is no newer than pair j, and D is its diagonal:

    w = R^-1 S v,    r = H0 (v - Y'w),    H v = r - S' R^-T (Y r - D w).

Only R^-1 and D are kept, in float64 and in the ring's own order. R is triangular in order of age, so dropping the
oldest pair drops one row of R^-1, and a new pair adds one column. That column needs S y, which waits for the next
product so that both read S together.

On a device, Python knows neither how many slots are filled nor whether a pair is kept. So the products take all the
slots, of which the empty ones have zeros in R^-1, and a pair that is not kept goes into a spare slot behind the others.
"""

from typing import Any, Protocol

import torch
from torch import Tensor

from sdlbfgs.optim.core.arrays import Array, as_array, as_tensor, ignoring_nan, times
from sdlbfgs.optim.core.branchless import (
    Flag,
    Scalar,
    copy_if_,
    put_,
    ratio,
    restored,
    scaled,
    take,
    updated,
    where,
    zero_if_,
)
from sdlbfgs.optim.core.engine_state import fill_
from sdlbfgs.optim.core.flat import FlatParameters
from sdlbfgs.optim.curvature.products import DeviceProducts, products_for


class InitialMatrix(Protocol):
    """A symmetric and positive definite matrix P, from which the initial matrix is H0 = P / gamma."""

    def multiply_(self, vector: Tensor) -> None:
        """Multiplies the vector by P, in place."""

    def quadratic(self, vector: Tensor) -> Scalar:
        """Returns v'Pv for the vector v, or this rank's part of that."""


class History:
    """The last p pairs, and the product of their L-BFGS matrix with a vector."""

    def __init__(self, capacity: int, parameters: FlatParameters) -> None:
        place = parameters.place
        self.capacity = capacity
        self._place = place
        if place.is_host:
            self._products = products_for(capacity * parameters.whole_size, parameters.device, parameters.space)
        else:
            self._products = DeviceProducts(parameters.space)
        slots = capacity if place.is_host or not capacity else capacity + 1
        ring = self._products.zeros((2, slots, parameters.size), parameters.dtype, parameters.device)
        self._all_steps, self._all_changes = ring.unbind()
        # Python keeps a view of each row, while a device can only index the whole.
        self._rows_of_s: Any = self._all_steps.unbind() if place.is_host else self._all_steps
        self._rows_of_y: Any = self._all_changes.unbind() if place.is_host else self._all_changes
        # R^-1 without the newest pair's column, R^-1 as the last product completed it, and the diagonal of D.
        self._all_inverse = torch.zeros(slots, capacity, dtype=torch.float64, device=place.device)
        self._all_completed = torch.zeros_like(self._all_inverse)
        self._all_curvatures = self._all_inverse.new_zeros(slots)
        self._small_state = {"inverse": self._all_inverse[:capacity], "curvatures": self._all_curvatures[:capacity]}
        self._appended = place.number(0)  # pairs so far, including those that have been dropped
        self._slot: Scalar = 0  # of the pair that is being appended
        self._count = -1
        self._view_slots_in_use()

    def _view_slots_in_use(self) -> None:
        """Makes views of the slots in use. They are kept, since making one costs as much as the algebra on it."""
        count = min(self._appended, self.capacity) if self._place.is_host else self.capacity
        if count == self._count:
            return
        self._count = count
        self._steps = self._all_steps[:count]
        self._changes = self._all_changes[:count]
        self._inverse = as_array(self._all_inverse[:count, :count])
        self._completed = as_array(self._all_completed[:count, :count])
        self._curvatures = as_array(self._all_curvatures[:count])
        self._inverse_rows = as_array(self._all_inverse)
        self._curvature_slots = as_array(self._all_curvatures)

    def _newest(self) -> Scalar:
        return (self._appended - 1) % self.capacity

    def append(self, s: Tensor, sy: Scalar, is_kept: Flag = True) -> Tensor:
        """Stores a pair in place of the oldest. The caller writes its y into the result, and gives that to `store_y`.

        `multiply` must be called between two calls, since it completes the pair's column of R^-1.
        """
        self._slot = where(is_kept, self._appended % self.capacity, self.capacity)
        copy_if_(self._inverse, self._completed, is_kept)
        put_(self._inverse_rows, self._slot, 0.0)
        put_(self._curvature_slots, self._slot, sy)
        self._appended += is_kept
        self._view_slots_in_use()
        if self._place.is_host:
            self._rows_of_s[self._slot].copy_(s)
            return self._rows_of_y[self._slot]
        put_(self._all_steps, self._slot, s)
        return torch.empty_like(s)

    def store_y(self, row: Tensor) -> None:
        """Puts the row that `append` returned into its slot, unless it is a view of that."""
        if not self._place.is_host:
            put_(self._all_changes, self._slot, row)

    def newest_step(self) -> Tensor:
        return take(self._rows_of_s, self._newest())

    def clear(self, condition: Flag = True) -> None:
        self._appended = updated(self._appended, 0, condition)
        for small in (self._all_inverse, self._all_completed, self._all_curvatures):
            zero_if_(small, condition)
        self._view_slots_in_use()

    def multiply(
        self, vector: Tensor, gamma: Scalar, scale: Scalar, out: Tensor, initial: InitialMatrix | None = None
    ) -> None:
        """Writes `scale * H vector`, as steps 4 to 12 of Procedure 3.1 would. H0 is `initial`, or I, over gamma."""
        if not self._count:
            scaled(vector, scale / gamma, out)
            if initial:
                initial.multiply_(out)
            return
        products = self._products
        newest = self._newest()
        with ignoring_nan():
            sy, sv = products.project_two(self._steps, take(self._rows_of_y, newest), vector)
            self._complete(newest, sy)
            w = times(self._completed, sv)  # the first loop's mu
            if initial:
                products.combine(self._changes, w, vector, 1 / gamma, out)
                initial.multiply_(out)
                yr = products.project(self._changes, out)
            else:
                yr = products.combine_and_project(self._changes, w, vector, 1 / gamma, out)
            weights = times(self._completed.T, yr - self._curvatures * w)  # the second loop's nu - mu
            products.combine(self._steps, weights, out, scale, out)

    def _complete(self, newest: Scalar, sy: Array) -> None:
        """Gives R^-1 the newest pair's column, from the inner products of that pair's y with all the steps."""
        rho = ratio(1.0, take(self._curvatures, newest))
        column = times(self._inverse, sy) * -rho
        put_(column, newest, rho)
        self._completed[...] = self._inverse
        put_(self._completed.T, newest, column)

    def solve(self, vector: Tensor, gamma: Scalar) -> Tensor:
        """Returns B vector, where B is the inverse of H for H0 = I / gamma. It costs about p products with H."""
        if not self._count:
            return vector * gamma
        # With L as the part of S Y' that R leaves out, and W as the rows of gamma S and of Y,
        # B = gamma I - W' M^-1 W, where M = [[gamma S S', L], [L', -D]].
        curvatures = self._all_curvatures[: self._count]
        slots = torch.arange(self._count, device=curvatures.device)
        arrival = (slots - self._appended) % self._count  # least for the oldest pair
        ss = self._products.gram(self._steps, self._steps)
        sy = self._products.gram(self._steps, self._changes)
        lower = sy * (arrival[:, None] > arrival)
        top = torch.cat((gamma * ss, lower), dim=1)
        bottom = torch.cat((lower.T, -curvatures.diag()), dim=1)
        middle = torch.cat((top, bottom)) + (curvatures == 0).repeat(2).diag()  # an empty slot would make it singular
        sv = as_tensor(self._products.project(self._steps, vector))
        yv = as_tensor(self._products.project(self._changes, vector))
        weights = torch.linalg.solve_ex(middle, torch.cat((gamma * sv, yv))).result
        s_weights, y_weights = weights.to(vector.dtype).to(vector.device).chunk(2)
        return gamma * (vector - s_weights @ self._steps) - y_weights @ self._changes

    def vectors(self) -> dict[str, Tensor]:
        return {"steps": self._all_steps[: self.capacity], "changes": self._all_changes[: self.capacity]}

    def numbers(self) -> dict[str, Any]:
        return self._small_state | {"appended": self._appended}

    def restore(self, numbers: dict[str, Any]) -> None:
        self._appended = restored(self._appended, numbers["appended"])
        self._view_slots_in_use()
        for key, small in self._small_state.items():
            fill_(small, numbers[key])
