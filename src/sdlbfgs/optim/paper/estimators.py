"""Estimates the gradient. The estimate is the v of the step x <- x - alpha H v."""

from typing import Any

import torch
from torch import Tensor

from sdlbfgs.optim.core.engine_state import EnginePart
from sdlbfgs.optim.core.flat import FlatParameters, Vector
from sdlbfgs.optim.core.oracle import Oracle


class MiniBatch(EnginePart):
    """The estimate of equation 2.5, which is the batch's gradient. The other estimators build on it."""

    uses_pairs = False

    def __init__(self, parameters: FlatParameters) -> None:
        self._parameters = parameters

    def extra_calls(self) -> int:
        """Returns how often the next `estimate` calls the closure, unless the weights change before it."""
        return 0

    def estimate(self, oracle: Oracle, point: Vector, gradient: Tensor) -> Tensor:
        """Returns v at `point`, given the batch's `gradient` there. It changes no state: the step may yet fail."""
        return gradient

    def advance(self, estimate: Tensor, y: Tensor) -> None:
        """Takes note of a step that succeeded. `y` is meaningful only with `uses_pairs`."""

    def snapshot(self, point: Tensor, full_gradient: Tensor) -> None:
        raise NotImplementedError("A mini-batch estimate has no snapshot.")


class Svrg(MiniBatch):
    """The estimate in step 6 of Algorithm 4.1, which is v = g(x) - g(anchor) + mu.

    The anchor is the last snapshot, mu is the full gradient there, and both g are of one batch.
    """

    def __init__(self, parameters: FlatParameters) -> None:
        super().__init__(parameters)
        self._anchor = parameters.new_vector()
        self._anchor_gradient = parameters.zeros()  # mu
        self._estimate = parameters.new_vector()
        self._anchored = False
        self._at_anchor = False  # then the two g cancel, and need no call

    def extra_calls(self) -> int:
        return int(self._anchored and not self._at_anchor)

    def estimate(self, oracle: Oracle, point: Vector, gradient: Tensor) -> Tensor:
        if not self._anchored:  # the set of parameters changed since the last snapshot
            return gradient
        if self._at_anchor and self._parameters.space.equal((point.flat, self._anchor.flat)):
            return self._anchor_gradient
        oracle.gradient_at(self._anchor, self._estimate, back_to=point)
        estimate = self._estimate.flat
        return torch.sub(gradient, estimate, out=estimate).add_(self._anchor_gradient)

    def advance(self, estimate: Tensor, y: Tensor) -> None:
        self._at_anchor = False

    def snapshot(self, point: Tensor, full_gradient: Tensor) -> None:
        self._anchor.flat.copy_(point)
        self._anchor_gradient.copy_(full_gradient)
        self._anchored = True
        self._at_anchor = True

    def return_to_anchor(self) -> None:
        self._parameters.write(self._anchor)
        self._at_anchor = True

    def vectors(self) -> dict[str, Tensor]:
        return {"anchor": self._anchor.flat, "anchor_gradient": self._anchor_gradient}

    def numbers(self) -> dict[str, Any]:
        return {"anchored": self._anchored, "at_anchor": self._at_anchor}

    def restore(self, numbers: dict[str, Any]) -> None:
        self._anchored = numbers["anchored"]
        self._at_anchor = numbers["at_anchor"]


class Sarah(Svrg):
    """SARAH's estimate, which is not in the paper. It starts as the full gradient, and each step adds its y.

    So it is SVRG's estimate with an anchor that follows the steps.
    """

    uses_pairs = True

    @property
    def current(self) -> Tensor:
        """The estimate at the point where the last step ended."""
        return self._anchor_gradient

    def advance(self, estimate: Tensor, y: Tensor) -> None:
        self._parameters.read(self._anchor)
        torch.add(estimate, y, out=self._anchor_gradient)


ESTIMATORS = {"svrg": Svrg, "sarah": Sarah}
