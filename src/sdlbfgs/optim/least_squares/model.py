"""Predicts the loss near one point, from the Jacobian there."""

from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from sdlbfgs.optim.least_squares.jacobian import Jacobian


@dataclass
class QuadraticModel:
    """A model of the loss after a step s, as |r + J s|^2 + 2 h's + s' diag(p) s plus a constant."""

    loss: float
    r: Tensor  # the residuals
    jacobian: Jacobian
    h: Tensor  # half the gradient of the penalties on the weights
    p: Tensor  # half their second derivatives
    is_free: Tensor  # which numbers may move
    is_weight: Tensor  # which of those are the weights and biases of a network

    @cached_property
    def gradient(self) -> Tensor:
        """Half of the loss's gradient by the numbers that may move."""
        return (self.jacobian.transposed_times(self.r) + self.h) * self.is_free

    @cached_property
    def norms(self) -> Tensor:
        """The norms of the Jacobian's columns, with the penalty's rows."""
        return (self.jacobian.column_squares + self.p).sqrt_() * self.is_free

    def along(self, step: Tensor) -> tuple[float, float]:
        """Returns the linear and the quadratic part of the loss's change after this step."""
        change = self.jacobian.times(step)
        slope = 2 * (self.r @ change + self.h @ step)
        curvature = change @ change + (self.p * step) @ step
        return slope.item(), curvature.item()
