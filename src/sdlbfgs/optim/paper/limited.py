"""Defines the damped L-BFGS matrices, which decide what to store of each pair and how to scale the initial matrix."""

import math
from typing import Any

import torch
from torch import Tensor

from sdlbfgs.optim.core.branchless import (
    Flag,
    Scalar,
    add_scaled_,
    may_hold,
    negated,
    ratio,
    restored,
    scaled,
    updated,
)
from sdlbfgs.optim.core.flat import FlatParameters
from sdlbfgs.optim.curvature.pair import Pair, damping_weight, initial_scale
from sdlbfgs.optim.paper.history import History, InitialMatrix
from sdlbfgs.optim.paper.inverse_hessian import InverseHessian


class DampedLbfgs(InverseHessian):
    """The matrix of Procedure 3.1, for which gamma = max(y'y / s'y, delta), and y is damped against gamma I."""

    uses_pairs = True

    def __init__(self, parameters: FlatParameters, history_size: int, delta: float) -> None:
        self.gamma = parameters.place.number(1.0)
        self._delta = delta
        self._history = History(history_size, parameters)
        self._largest_gamma = torch.finfo(parameters.dtype).max

    def multiply(self, vector: Tensor, scale: Scalar, out: Tensor) -> None:
        self._history.multiply(vector, self.gamma, scale, out)

    def update(self, pair: Pair) -> Flag:
        """Takes steps 2 and 3 of Procedure 3.1."""
        gamma = initial_scale(pair.sy, pair.yy, self._delta)
        is_kept = pair.is_usable & (gamma <= self._largest_gamma)
        self.gamma = updated(self.gamma, gamma, is_kept)
        return self._store(pair, pair.s, gamma, gamma * pair.ss, is_kept)

    def _store(self, pair: Pair, direction: Tensor, factor: Scalar, sbs: Scalar, is_kept: Flag) -> Flag:
        """Stores the pair as equation 3.7 damps it, towards B s = `factor * direction`. Returns whether it did damp."""
        theta = damping_weight(pair.sy, sbs)
        if self._history.capacity and may_hold(is_kept):
            row = self._history.append(pair.s, theta * pair.sy + (1 - theta) * sbs, is_kept)
            if may_hold(theta < 1):
                add_scaled_(scaled(pair.y, theta, row), direction, (1 - theta) * factor)
            else:
                row.copy_(pair.y)
            self._history.store_y(row)
        return is_kept & (theta < 1)

    def vectors(self) -> dict[str, Tensor]:
        return self._history.vectors()

    def numbers(self) -> dict[str, Any]:
        return self._history.numbers() | {"gamma": self.gamma}

    def restore(self, numbers: dict[str, Any]) -> None:
        self.gamma = restored(self.gamma, numbers["gamma"])
        self._history.restore(numbers)


class PowellLbfgs(DampedLbfgs):
    """An L-BFGS matrix that damps y against the whole of B = H^-1. The paper does so only in its dense update.

    H0 = P / gamma, where gamma = y'Py / s'y of the last undamped pair. It has no floor, so `delta` plays no part.
    """

    def __init__(
        self, parameters: FlatParameters, history_size: int, delta: float = 0, initial: InitialMatrix | None = None
    ) -> None:
        super().__init__(parameters, history_size, delta)
        self._initial = initial
        self._parameters = parameters
        self._least_gamma = torch.finfo(parameters.dtype).tiny

    def restart(self, gamma: float) -> None:
        """Drops all pairs, and starts again from this gamma."""
        self.gamma = updated(self.gamma, gamma)
        self._history.clear()

    def multiply(self, vector: Tensor, scale: Scalar, out: Tensor) -> None:
        self._history.multiply(vector, self.gamma, scale, out, self._initial)

    def update(self, pair: Pair) -> Flag:
        # B s is `factor * direction`.
        if pair.step_size is not None:
            direction, factor = pair.estimate, -pair.step_size
        elif self._initial is None:
            direction, factor = self._history.solve(pair.s, self.gamma), 1.0
        else:
            raise NotImplementedError("An initial matrix needs steps of the form s = -alpha H v.")
        sbs = factor * self._parameters.dot(pair.s, direction)
        # B is positive definite, so only rounding puts s'Bs out of this range.
        is_kept = pair.is_usable & (self._least_gamma < sbs) & (sbs < math.inf)
        is_damped = self._store(pair, direction, factor, sbs, is_kept)
        sets_gamma = is_kept & negated(is_damped)
        if may_hold(sets_gamma):
            gamma = ratio(self._initial.quadratic(pair.y) if self._initial else pair.yy, pair.sy)
            is_in_range = (self._least_gamma < gamma) & (gamma < self._largest_gamma)
            self.gamma = updated(self.gamma, gamma, sets_gamma & is_in_range)
        return is_damped


DAMPINGS = {"initial": DampedLbfgs, "powell": PowellLbfgs}
