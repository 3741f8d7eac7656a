"""The loss near one point, as the Jacobian there predicts it."""

import torch
from torch import Tensor

from sdlbfgs.optim.least_squares.jacobian import Jacobian


class Model:
    """After a step s it is |r + J s|^2 + 2 h's + s' diag(p) s and a constant. Penalties on the weights give h and p."""

    def __init__(
        self, loss: float, r: Tensor, jacobian: Jacobian, h: Tensor, p: Tensor, is_free: Tensor, is_weight: Tensor
    ) -> None:
        """The masks tell which numbers may move, and which are the weights and biases of a network."""
        self.loss, self.r, self.jacobian, self.h, self.p = loss, r, jacobian, h, p
        self._is_weight = is_weight
        self.gradient = (jacobian.transposed_times(r) + h) * is_free
        self.norms = self.sizes = (jacobian.column_squares + p).sqrt_() * is_free

    def measure_by(self, norms: Tensor, point: Tensor | None) -> None:
        """Each parameter is damped by its column's norm, as in MINPACK. But a network trains best with one for all.

        Given the point, a parameter whose column is small is also kept from changing by many times its own size.
        """
        own = norms if point is None else norms.maximum((self.r.norm() / point.abs()).nan_to_num_(0, 0))
        self.sizes = torch.where(self._is_weight, norms[self._is_weight].square().mean().sqrt(), own)

    def fall(self, step: Tensor) -> float:
        return -((2 * self.gradient + self.p * step) @ step + self.jacobian.times(step).square().sum()).item()
