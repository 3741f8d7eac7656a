"""The L-BFGS matrix in the compact form of Byrd, Nocedal and Schnabel, on one ring buffer.

The rows of S and Y are the stored pairs. R holds s_i'y_j where pair i is no newer than pair j, and D is its diagonal:

    w = R^-1 S v,    r = H0 (v - Y'w),    H v = r + S' R^-T (D w - Y r).

Only R^-1 and D are kept, in float64 and in the ring's own order. R is triangular in order of age, so dropping the
oldest pair drops one row of R^-1, and a new pair adds one column. That column needs S y, which waits for the next
product so that both read S together.
"""

from typing import Any

import torch
from torch import Tensor


class History:
    def __init__(self, capacity: int, size: int, dtype: torch.dtype, device: torch.device) -> None:
        self.capacity = capacity
        self._ring = torch.empty(2, capacity, size, dtype=dtype, device=device)
        self._inverse = torch.zeros(capacity, capacity, dtype=torch.float64)  # R^-1, less the newest pair's column
        self._completed = torch.zeros_like(self._inverse)  # all of R^-1, as of the last product
        self._curvatures = torch.zeros(capacity, dtype=torch.float64)  # D
        self._appended = 0

    def __len__(self) -> int:
        return min(self._appended, self.capacity)

    def append(self, s: Tensor, y: Tensor, sy: float) -> None:
        """Stores a pair in place of the oldest. A `multiply` must come between two calls."""
        slot = self._appended % self.capacity
        self._ring[0, slot].copy_(s)
        self._ring[1, slot].copy_(y)
        self._curvatures[slot] = sy
        self._inverse.copy_(self._completed)[slot].zero_()
        self._appended += 1

    def multiply(self, vector: Tensor, gamma: float, scale: float, out: Tensor) -> None:
        """Writes `scale * H vector` for H0 = I / gamma."""
        count = len(self)
        if count == 0:
            torch.mul(vector, scale / gamma, out=out)
            return
        steps, changes = self._ring[:, :count]
        newest = (self._appended - 1) % self.capacity
        inverse = self._complete(newest, _small(steps @ changes[newest]))
        w = inverse @ _small(steps @ vector)
        torch.addmv(vector, changes.T, w.to(vector), beta=1 / gamma, alpha=-1 / gamma, out=out)
        weights = inverse.T @ (self._curvatures[:count] * w - _small(changes @ out))
        out.addmv_(steps.T, weights.to(vector), beta=scale, alpha=scale)

    def _complete(self, newest: int, products: Tensor) -> Tensor:
        count = len(self)
        inverse = self._completed.copy_(self._inverse)[:count, :count]
        column = -(inverse @ products)
        column[newest] = 1
        inverse[:, newest] = column / self._curvatures[newest]
        return inverse

    def state_dict(self) -> dict[str, Any]:
        return {
            "pairs": self._ring[:, : len(self)].clone(),
            "inverse": self._inverse.clone(),
            "curvatures": self._curvatures.clone(),
            "appended": self._appended,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._appended = state["appended"]
        self._ring[:, : len(self)].copy_(state["pairs"])
        self._inverse.copy_(state["inverse"])
        self._curvatures.copy_(state["curvatures"])


def _small(products: Tensor) -> Tensor:
    return products.to("cpu", torch.float64)
