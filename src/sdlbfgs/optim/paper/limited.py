"""Defines the damped L-BFGS matrices, which decide what to store of each pair and how to scale the initial matrix."""

import math
from typing import Any

import torch
from torch import Tensor

from sdlbfgs.optim.core.flat import FlatParameters
from sdlbfgs.optim.paper.history import History, InitialMatrix
from sdlbfgs.optim.paper.inverse_hessian import InverseHessian
from sdlbfgs.optim.paper.pair import Pair, damping_weight


class DampedLbfgs(InverseHessian):
    """The matrix of Procedure 3.1, for which gamma = max(y'y / s'y, delta), and y is damped against gamma I."""

    uses_pairs = True

    def __init__(self, parameters: FlatParameters, history_size: int, delta: float) -> None:
        self.gamma = 1.0
        self._delta = delta
        self._history = History(history_size, parameters)
        self._largest_gamma = torch.finfo(parameters.dtype).max

    def multiply(self, vector: Tensor, scale: float, out: Tensor) -> None:
        self._history.multiply(vector, self.gamma, scale, out)

    def update(self, pair: Pair) -> bool:
        """Takes steps 2 and 3 of Procedure 3.1, with gamma from equation 3.10."""
        gamma = max(pair.yy / pair.sy, self._delta) if pair.sy > 0 else self._delta
        if gamma > self._largest_gamma:
            return False
        self.gamma = gamma
        return self._store(pair, pair.s, gamma, gamma * pair.ss)

    def _store(self, pair: Pair, direction: Tensor, factor: float, sbs: float) -> bool:
        """Stores the pair as equation 3.7 damps it, towards B s = `factor * direction`."""
        theta = damping_weight(pair.sy, sbs)
        if self._history.capacity:
            row = self._history.append(pair.s, theta * pair.sy + (1 - theta) * sbs)
            if theta < 1:
                torch.mul(pair.y, theta, out=row).add_(direction, alpha=(1 - theta) * factor)
            else:
                row.copy_(pair.y)
        return theta < 1

    def vectors(self) -> dict[str, Tensor]:
        return self._history.vectors()

    def numbers(self) -> dict[str, Any]:
        return self._history.numbers() | {"gamma": self.gamma}

    def restore(self, numbers: dict[str, Any]) -> None:
        self.gamma = numbers["gamma"]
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
        self._space = parameters.space
        self._least_gamma = torch.finfo(parameters.dtype).tiny

    def restart(self, gamma: float) -> None:
        """Drops all pairs, and starts again from this gamma."""
        self.gamma = gamma
        self._history.clear()

    def multiply(self, vector: Tensor, scale: float, out: Tensor) -> None:
        self._history.multiply(vector, self.gamma, scale, out, self._initial)

    def update(self, pair: Pair) -> bool:
        # B s is `factor * direction`.
        if pair.step_size is not None:
            direction, factor = pair.estimate, -pair.step_size
        elif self._initial is None:
            direction, factor = self._history.solve(pair.s, self.gamma), 1.0
        else:
            raise NotImplementedError("An initial matrix needs steps of the form s = -alpha H v.")
        sbs = factor * self._space.read(self._space.term(pair.s, direction))[0]
        if not self._least_gamma < sbs < math.inf:  # B is positive definite, so only rounding leads here
            return False
        damped = self._store(pair, direction, factor, sbs)
        if not damped:
            ypy = self._initial.quadratic(pair.y) if self._initial else pair.yy
            gamma = ypy / pair.sy
            if self._least_gamma < gamma < self._largest_gamma:
                self.gamma = gamma
        return damped


DAMPINGS = {"initial": DampedLbfgs, "powell": PowellLbfgs}
