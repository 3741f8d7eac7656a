"""The inverse Hessian H: the second of the two parts of a step."""

from typing import Any

import torch
from torch import Tensor

from sdlbfgs.optim.paper.pair import Pair


class InverseHessian:
    """H = I. The quasi-Newton matrices override all of it."""

    uses_pairs = False

    def multiply(self, vector: Tensor, scale: float, out: Tensor) -> None:
        """Writes `scale * H vector`. It changes no saved state: the step may yet fail."""
        torch.mul(vector, scale, out=out)

    def update(self, pair: Pair) -> bool:
        """Learns from the step that followed the last `multiply`. Returns whether the pair was damped."""
        return False

    def vectors(self) -> dict[str, Tensor]:
        return {}

    def numbers(self) -> dict[str, Any]:
        return {}

    def restore(self, numbers: dict[str, Any]) -> None:
        pass
