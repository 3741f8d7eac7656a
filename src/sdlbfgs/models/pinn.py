"""A physics-informed network: its loss is the squared residual of the dataset's equation."""

from itertools import pairwise
from typing import Any

from pydantic import NonNegativeFloat, PositiveInt
from torch import Tensor, nn

from sdlbfgs.data.equations import EQUATIONS
from sdlbfgs.lightning.supervised import SupervisedBatch, SupervisedModule


class Pinn(SupervisedModule):
    """A network that is trained to solve an equation, on batches of points."""

    def __init__(self, module: nn.Module, equation: dict[str, Any], l2: float) -> None:
        super().__init__(l2=l2)
        keys = dict(equation)
        name = keys.pop("name")
        self.module = module
        self._equation = EQUATIONS[name](**keys)

    def forward(self, points: Tensor) -> Tensor:
        """Returns the solution at these points, which the equation's ansatz makes from the network's output."""
        return self._equation.ansatz(lambda points: self.module(points).reshape(len(points)), points)

    def _supervise(self, batch: SupervisedBatch) -> tuple[Tensor, Tensor]:
        return self._equation.loss(self.forward, batch[0])


def tanh_network(widths: list[int]) -> nn.Module:
    """Returns a network of these widths, with Glorot weights and tanh between its layers."""
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise(widths):
        layer = nn.Linear(inputs, outputs)
        nn.init.xavier_uniform_(layer.weight)
        nn.init.zeros_(layer.bias)
        layers += [layer, nn.Tanh()]
    return nn.Sequential(*layers[:-1])


def pinn(equation: dict[str, Any], l2: NonNegativeFloat, hidden: list[PositiveInt]) -> Pinn:
    """Builds `model=pinn`, for an equation in two variables."""
    return Pinn(tanh_network([2, *hidden, 1]), equation, l2)
