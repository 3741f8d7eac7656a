"""Defines differential equations whose solutions are known, and the points at which a network must meet them.

An example is a row that begins with one point, and goes on with what the equation needs there. The true solution is a
target only of the test examples, where it gives `test_error`.
"""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Annotated, Literal

import numpy as np
import torch
from pydantic import Field, NonNegativeFloat, PositiveFloat
from torch import Tensor
from torch.quasirandom import SobolEngine

from sdlbfgs.data.dataset import Dataset, Examples
from sdlbfgs.data.files.preprocessing import Preprocessing

Function = Callable[[Tensor], Tensor]  # one value for each point
Count = Annotated[int, Field(ge=2, le=10_000_000)]
TEST_SIZE = 5000
VISCOSITY = 0.05
_TEST, _STREAM = range(300, 302)  # independent random streams of one seed


def _slopes(values: Tensor, points: Tensor) -> Tensor:
    """Returns the derivatives of the values, with one row for each coordinate. Those of a constant are zero."""
    if not values.requires_grad:
        return torch.zeros_like(points).T
    return torch.autograd.grad(values.sum(), points, create_graph=True, materialize_grads=True)[0].T


@dataclass(frozen=True)
class Poisson:
    """The equation Laplace(u) + k^2 u = f on [-1, 1]^2.

    An example's row has a point, f there, a point of the edge, and u there.
    """

    solution: str
    wave_number: float  # k; above 0, this is Helmholtz's equation
    edge_weight: float

    def ansatz(self, network: Function, points: Tensor) -> Tensor:
        """Returns the network's own values, since the loss enforces those on the edge."""
        return network(points)

    def truth(self, points: Tensor) -> Tensor:
        """Returns the true solution at these points."""
        x, y = points.T
        if self.solution == "waves":
            return torch.sin(math.pi * x) * torch.sin(2 * math.pi * y)
        return torch.exp(-3 * (x * x + (y - 0.2) ** 2)) + x * torch.sin(2 * y)

    def rows(self, uniform: Tensor) -> Tensor:
        """Returns the examples' rows, from three numbers in [0, 1) for each example."""
        inside = 2 * uniform[:, :2] - 1
        perimeter = 4 * uniform[:, 2]
        side = perimeter.long()
        along = perimeter % 1 * 2 - 1
        across = 2.0 * (side % 2) - 1
        edge = torch.stack((torch.where(side < 2, along, across), torch.where(side < 2, across, along)), dim=1)
        right_side, _ = self._operator(self.truth, inside)
        return torch.column_stack((inside, right_side.detach(), edge, self.truth(edge)))

    def loss(self, u: Function, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the mean loss, and u at the points."""
        left_side, values = self._operator(u, rows[:, :2])
        on_edge = (u(rows[:, 3:5]) - rows[:, 5]).square().mean()
        return (left_side - rows[:, 2]).square().mean() + self.edge_weight * on_edge, values

    def _operator(self, u: Function, points: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the equation's left side, and u, at these points."""
        points = points.detach().requires_grad_()
        values = u(points)
        u_x, u_y = _slopes(values, points)
        u_xx = _slopes(u_x, points)[0]
        u_yy = _slopes(u_y, points)[1]
        return u_xx + u_yy + self.wave_number**2 * values, values


@dataclass(frozen=True)
class Burgers:
    """The equation u_t + u u_x = 0.05 u_xx, for x in [-1, 1] and t in [0, 1]. An example's row is (x, t)."""

    def ansatz(self, network: Function, points: Tensor) -> Tensor:
        """Returns a solution that meets u(x, 0) = -sin(pi x) and u(-1, t) = u(1, t) = 0, whatever the network is."""
        x, t = points.T
        return t * (1 - x * x) * network(points) - torch.sin(math.pi * x)

    def truth(self, points: Tensor) -> Tensor:
        """Returns the true solution, by the transform of Cole and Hopf and Gauss-Hermite quadrature."""
        nodes, masses = map(torch.from_numpy, np.polynomial.hermite.hermgauss(150))
        angles = math.pi * (points[:, :1] - nodes * (4 * VISCOSITY * points[:, 1:]).sqrt())
        density = masses * torch.exp(-angles.cos() / (2 * math.pi * VISCOSITY))
        return -(angles.sin() * density).sum(dim=1) / density.sum(dim=1)

    def rows(self, uniform: Tensor) -> Tensor:
        return torch.column_stack((2 * uniform[:, 0] - 1, uniform[:, 1]))

    def loss(self, u: Function, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the mean loss, and u at the points."""
        points = rows.detach().requires_grad_()
        values = u(points)
        u_x, u_t = _slopes(values, points)
        return (u_t + values * u_x - VISCOSITY * _slopes(u_x, points)[0]).square().mean(), values


EQUATIONS = {"Poisson": Poisson, "Burgers": Burgers}


def load_poisson(
    seed: int,
    points: Count,
    stream: bool,
    solution: Literal["bump", "waves"],
    wave_number: NonNegativeFloat,
    edge_weight: PositiveFloat,
) -> Dataset:
    """Loads `dataset=poisson`. With `stream`, each pass has new points."""
    title = "Helmholtz's equation" if wave_number else "Poisson's equation"
    return _dataset(title, Poisson(solution, wave_number, edge_weight), seed, points, stream)


def load_burgers(seed: int, points: Count, stream: bool) -> Dataset:
    """Loads `dataset=burgers`. With `stream`, each pass has new points."""
    return _dataset("Burgers' equation", Burgers(), seed, points, stream)


def _dataset(title: str, equation: Poisson | Burgers, seed: int, count: int, stream: bool) -> Dataset:
    @torch.enable_grad()
    def unlabelled(uniform: Tensor) -> Examples:
        return Examples(equation.rows(uniform).numpy(), np.zeros(len(uniform)))

    def at_random(count: int, *key: int) -> Examples:
        return unlabelled(torch.from_numpy(np.random.default_rng([seed, *key]).random((count, 3))))

    rows = at_random(TEST_SIZE, _TEST).features
    return Dataset(
        title=title,
        train=unlabelled(SobolEngine(3, scramble=True, seed=seed).draw(count, dtype=torch.float64)),
        test=Examples(rows, equation.truth(torch.from_numpy(rows[:, :2])).numpy()),
        classes=None,
        preprocessing=Preprocessing([2]),
        stream=(lambda number: at_random(count, _STREAM, number)) if stream else None,
        equation={"name": type(equation).__name__, **asdict(equation)},
    )
