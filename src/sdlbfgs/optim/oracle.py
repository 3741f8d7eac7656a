"""The user's closure, as a source of flat gradients."""

from collections.abc import Callable
from typing import Any

import torch

from sdlbfgs.optim.flat import FlatParameters, Vector

Closure = Callable[[], Any]


class NonFiniteWarning(RuntimeWarning):
    """A step or snapshot met NaN or infinity, and was skipped. The weights and the state are as before."""


class NonFiniteError(ArithmeticError):
    """The engine's own signal for what users see as a `NonFiniteWarning`."""


class Oracle:
    """Evaluates one batch at the points that one step needs."""

    def __init__(self, parameters: FlatParameters, closure: Closure) -> None:
        self.parameters = parameters
        self.loss: Any = None  # of the first call, at the point where the step began
        self.calls = 0
        self._closure = closure

    def gradient(self, out: Vector) -> None:
        """Writes the batch's gradient at the parameters' present values."""
        with torch.enable_grad():
            loss = self._closure()
        if not self.parameters.read_gradient(out):
            raise RuntimeError("The closure left no gradient. It must call loss.backward() before it returns.")
        if self.calls == 0:
            self.loss = loss
        self.calls += 1

    def gradient_at(self, point: Vector, out: Vector, back_to: Vector) -> None:
        self.parameters.write(point)
        self.gradient(out)
        self.parameters.write(back_to)
