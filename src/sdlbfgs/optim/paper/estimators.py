"""Estimates the gradient. The estimate is the v of the step x <- x - alpha H v."""

from typing import Any

import torch
from torch import Tensor

from sdlbfgs.optim.core.branchless import Flag, copy_if_, may_fail
from sdlbfgs.optim.core.engine_state import EnginePart
from sdlbfgs.optim.core.flat import FlatParameters, Vector
from sdlbfgs.optim.core.oracle import Oracle


class MiniBatch(EnginePart):
    """The estimate of equation 2.5, which is the batch's gradient. The other estimators build on it."""

    uses_pairs = False
    usual_extra_calls = 0  # of the closure, in an `estimate` that does not follow a snapshot

    def __init__(self, parameters: FlatParameters) -> None:
        self._parameters = parameters

    def extra_calls(self) -> int:
        """Returns how often the next `estimate` calls the closure, unless the weights change before it."""
        return 0

    def estimate(self, oracle: Oracle, point: Vector, gradient: Tensor) -> Tensor:
        """Returns v at `point`, given the batch's `gradient` there. It changes no state: the step may yet fail."""
        return gradient

    def advance(self, estimate: Tensor, y: Tensor, is_taken: Flag) -> None:
        """Takes note of a step that has ended. `y` is meaningful only with `uses_pairs`."""

    def snapshot(self, point: Tensor, full_gradient: Tensor, condition: Flag = True) -> None:
        raise NotImplementedError("A mini-batch estimate has no snapshot.")


class Svrg(MiniBatch):
    """The estimate in step 6 of Algorithm 4.1, which is v = g(x) - g(anchor) + mu.

    The anchor is the last snapshot, mu is the full gradient there, and both g are of one batch.
    """

    usual_extra_calls = 1

    def __init__(self, parameters: FlatParameters) -> None:
        super().__init__(parameters)
        self._anchor = parameters.new_vector()
        self._anchor_gradient = parameters.zeros()  # mu
        self._estimate = parameters.new_vector()
        self._anchored = False
        self._at_anchor = False  # then the two g cancel, and need no call
        self._versions_at_anchor: list[int] | None = None

    @property
    def anchor(self) -> Tensor:
        return self._anchor.flat

    @property
    def full_gradient(self) -> Tensor:
        return self._anchor_gradient

    def extra_calls(self) -> int:
        return int(self._anchored and not (self._at_anchor and self._looks_unchanged()))

    def estimate(self, oracle: Oracle, point: Vector, gradient: Tensor) -> Tensor:
        if not self._anchored:  # the set of parameters changed since the last snapshot
            return gradient
        if not self.extra_calls():
            is_at_anchor = self._parameters.equal(point.flat, self._anchor.flat)
            if isinstance(is_at_anchor, Tensor):
                # It is too late for another call. If the weights changed unseen, the plain gradient is still unbiased.
                return torch.where(is_at_anchor, self._anchor_gradient, gradient, out=self._estimate.flat)
            if is_at_anchor:
                return self._anchor_gradient
        oracle.gradient_at(self._anchor, self._estimate, back_to=point)
        estimate = self._estimate.flat
        return torch.sub(gradient, estimate, out=estimate).add_(self._anchor_gradient)

    def advance(self, estimate: Tensor, y: Tensor, is_taken: Flag) -> None:
        self._at_anchor = False

    def snapshot(self, point: Tensor, full_gradient: Tensor, condition: Flag = True) -> None:
        """Moves the anchor if the condition holds. The first is taken anyway: if it has NaN, the steps are skipped."""
        condition = condition if self._anchored else True
        copy_if_(self._anchor.flat, point, condition)
        copy_if_(self._anchor_gradient, full_gradient, condition)
        self._anchored = True
        self._at_anchor = True
        self._note_versions()

    def _note_versions(self) -> None:
        """Notes torch's count of each weight's changes, for a step that cannot read whether the values have changed."""
        if not self._parameters.place.is_host:
            self._versions_at_anchor = self._parameters.versions()

    def _looks_unchanged(self) -> bool:
        return self._versions_at_anchor is None or self._versions_at_anchor == self._parameters.versions()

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
    usual_extra_calls = 0

    @property
    def current(self) -> Tensor:
        """The estimate at the point where the last step ended."""
        return self._anchor_gradient

    def advance(self, estimate: Tensor, y: Tensor, is_taken: Flag) -> None:
        if may_fail(is_taken):
            copy_if_(self._anchor_gradient, estimate + y, is_taken)
            self._parameters.read(self._estimate)
            copy_if_(self._anchor.flat, self._estimate.flat, is_taken)
        else:
            torch.add(estimate, y, out=self._anchor_gradient)
            self._parameters.read(self._anchor)
        self._note_versions()


ESTIMATORS = {"svrg": Svrg, "sarah": Sarah}
