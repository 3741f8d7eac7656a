"""Damped L-BFGS matrices: what to store of each pair, and how to scale the initial matrix."""

from typing import Any

import torch
from torch import Tensor

from sdlbfgs.optim.flat import FlatParameters
from sdlbfgs.optim.history import History
from sdlbfgs.optim.inverse_hessian import InverseHessian
from sdlbfgs.optim.pair import Pair, damping_weight


class DampedLbfgs(InverseHessian):
    """The paper's Procedure 3.1: gamma = max(y'y / s'y, delta), and y is damped against gamma I."""

    uses_pairs = True

    def __init__(self, parameters: FlatParameters, history_size: int, delta: float) -> None:
        self.gamma = 1.0
        self._delta = delta
        self._history = History(history_size, parameters.size, parameters.dtype, parameters.device)
        self._largest_gamma = torch.finfo(parameters.dtype).max

    def multiply(self, vector: Tensor, scale: float, out: Tensor) -> None:
        self._history.multiply(vector, self.gamma, scale, out)

    def update(self, pair: Pair) -> bool:
        gamma = max(pair.yy / pair.sy, self._delta) if pair.sy > 0 else self._delta
        if gamma > self._largest_gamma:
            return False
        self.gamma = gamma
        return self._store(pair, pair.s, gamma, gamma * pair.ss)

    def _store(self, pair: Pair, direction: Tensor, length: float, sbs: float) -> bool:
        """Stores the pair, damped towards B s = `length * direction`."""
        theta = damping_weight(pair.sy, sbs)
        if self._history.capacity:
            row = self._history.append(pair.s, theta * pair.sy + (1 - theta) * sbs)
            torch.mul(pair.y, theta, out=row)
            if theta < 1:
                row.add_(direction, alpha=(1 - theta) * length)
        return theta < 1

    def state_dict(self) -> dict[str, Any]:
        return {"gamma": self.gamma, "history": self._history.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.gamma = state["gamma"]
        self._history.load_state_dict(state["history"])


DAMPINGS = {"initial": DampedLbfgs}
