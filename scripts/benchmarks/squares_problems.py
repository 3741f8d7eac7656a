"""Sums of squares with 10,000 points or more, and networks of 5,000 to 50,000 parameters."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from sdlbfgs.models.pinn import tanh_network

Function = Callable[[Tensor], Tensor]
NEW_POINTS = 5000


@dataclass
class Problem:
    """A loss on rows of uniform numbers. A row's first columns place a point inside, and the others one on the edge."""

    network: nn.Module
    loss: Callable[[nn.Module, Tensor], Tensor]
    truth: Function
    points: int
    batch_size: int
    noise: float = 0.0  # of a regression's targets

    def __post_init__(self) -> None:
        self.inputs = self.network[0].in_features
        self.rows = self._draw(self.points, self.noise)
        self.new_rows = self._draw(NEW_POINTS, 0.0)

    def batch(self) -> Tensor:
        return self.rows[torch.randint(self.points, (self.batch_size,))]

    def new_loss(self) -> float:
        """Returns the loss on new points, whose targets have no noise."""
        return self.loss(self.network, self.new_rows).item()

    @torch.no_grad()
    def error(self) -> float:
        """Returns the relative distance from the true solution, on the new points."""
        where = self.new_rows[:, : self.inputs]
        return ((self.network(where) - self.truth(where)).norm() / self.truth(where).norm()).item()

    def _draw(self, count: int, noise: float) -> Tensor:
        rows = 2 * torch.rand(count, self.inputs + 2) - 1
        if self.loss is not regression:
            return rows
        targets = self.truth(rows[:, : self.inputs])
        return torch.cat((rows[:, : self.inputs], targets + noise * torch.randn_like(targets)), dim=1)


def slopes(values: Tensor, where: Tensor) -> Tensor:
    return torch.autograd.grad(values.sum(), where, create_graph=True)[0].T


def laplacian(gradient: Tensor, where: Tensor) -> Tensor:
    return sum(slopes(slope, where)[axis] for axis, slope in enumerate(gradient))


def inside(rows: Tensor) -> Tensor:
    return rows[:, :-2].clone().requires_grad_()


def on_faces(rows: Tensor, axes: int) -> Tensor:
    """Returns a third of the points, each moved to a face of the cube along one of the first axes."""
    rows = rows[: len(rows) // 3]
    axis = ((rows[:, -2:-1] + 1) / 2 * axes).long().clamp(max=axes - 1)
    return rows[:, :-2].scatter(1, axis, rows[:, -1:].sign())


def at_start_or_ends(rows: Tensor) -> Tensor:
    """Returns a third of the points (x, t), of which half are moved to t = -1, and the others to x = -1 or 1."""
    x, t, choice, side = rows[: len(rows) // 3].T
    return torch.stack((torch.where(choice < 0, x, side.sign()), torch.where(choice < 0, -1, t)), dim=1)


def mean_squares(*residuals: Tensor) -> Tensor:
    return sum(residual.square().mean() for residual in residuals)


def regression(network: nn.Module, rows: Tensor) -> Tensor:
    inputs = network[0].in_features
    return nn.functional.mse_loss(network(rows[:, :inputs]), rows[:, inputs:])


def smooth(where: Tensor) -> Tensor:
    a, b, c, d = where.T
    return (torch.sin(3 * a + b * c) * torch.cos(2 * d) + torch.exp(-4 * (b * b + (c - 0.3) ** 2)))[:, None]


def arm(where: Tensor) -> Tensor:
    """Returns the tip of a plane arm with six joints."""
    angles = where.cumsum(dim=1)
    return torch.stack((angles.cos().mean(dim=1), angles.sin().mean(dim=1)), dim=1)


def friedman(where: Tensor) -> Tensor:
    """Returns Friedman's function of five variables, centred and scaled. The other variables play no part."""
    a, b, c, d, e = (where[:, :5].T + 1) / 2
    return (10 * torch.sin(math.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e - 14)[:, None] / 5


def cosines(where: Tensor) -> Tensor:
    return torch.cos(math.pi / 2 * where + 0.5).sum(dim=1, keepdim=True) + where[:, :1] * where[:, 1:2]


def poisson(network: nn.Module, rows: Tensor) -> Tensor:
    where, edge = inside(rows), on_faces(rows, 5)
    source = -((math.pi / 2) ** 2) * torch.cos(math.pi / 2 * where.detach() + 0.5).sum(dim=1)
    return mean_squares(laplacian(slopes(network(where), where), where) - source, network(edge) - cosines(edge))


VISCOSITY = 0.01 / math.pi


def shock(where: Tensor) -> Tensor:
    """Returns the solution of Burgers' equation at the time (t + 1) / 2, by the transform of Cole and Hopf."""
    nodes, masses = (torch.from_numpy(each).to(where) for each in np.polynomial.hermite.hermgauss(100))
    angles = math.pi * (where[:, :1] - nodes * (2 * VISCOSITY * (where[:, 1:] + 1)).sqrt())
    density = (masses.log() - angles.cos() / (2 * math.pi * VISCOSITY)).softmax(dim=1)
    return -(angles.sin() * density).sum(dim=1, keepdim=True)


def burgers(network: nn.Module, rows: Tensor) -> Tensor:
    where, edge = inside(rows), at_start_or_ends(rows)
    u = network(where)[:, 0]
    u_x, u_t = slopes(u, where)
    equation = 2 * u_t + u * u_x - VISCOSITY * slopes(u_x, where)[0]
    return mean_squares(equation, network(edge)[:, 0] + torch.sin(math.pi * edge[:, 0]))


def wake(where: Tensor) -> Tensor:
    """Returns the two velocities and the pressure of Kovasznay's flow, at a Reynolds number of 40."""
    rate = 20 - math.hypot(20, 2 * math.pi)
    decay, angle = torch.exp(rate * where[:, 0]), 2 * math.pi * where[:, 1]
    return torch.stack((1 - decay * angle.cos(), rate / (2 * math.pi) * decay * angle.sin(), (1 - decay**2) / 2), 1)


def navier_stokes(network: nn.Module, rows: Tensor) -> Tensor:
    where, edge = inside(rows), on_faces(rows, 2)
    u, v, p = network(where).T
    of_u, of_v, of_p = (slopes(field, where) for field in (u, v, p))
    along_x = u * of_u[0] + v * of_u[1] + of_p[0] - laplacian(of_u, where) / 40
    along_y = u * of_v[0] + v * of_v[1] + of_p[1] - laplacian(of_v, where) / 40
    return mean_squares(along_x, along_y, of_u[0] + of_v[1], network(edge) - wake(edge))


def soliton(where: Tensor) -> Tensor:
    """Returns the real and the imaginary part of a wave that solves i h_t + h_xx / 50 + |h|^2 h = 0."""
    x, t = 5 * where[:, 0], where[:, 1]
    return torch.view_as_real(torch.polar(1.5 / torch.cosh(1.5 * (x - t)), x + 0.625 * t))


def schroedinger(network: nn.Module, rows: Tensor) -> Tensor:
    where, edge = inside(rows), at_start_or_ends(rows)
    u, v = network(where).T
    (u_x, u_t), (v_x, v_t) = slopes(u, where), slopes(v, where)
    real = -v_t + slopes(u_x, where)[0] / 50 + (u * u + v * v) * u
    imaginary = u_t + slopes(v_x, where)[0] / 50 + (u * u + v * v) * v
    return mean_squares(real, imaginary, network(edge) - soliton(edge))


def gelu_network(inputs: int, width: int, outputs: int) -> nn.Module:
    return nn.Sequential(
        nn.Linear(inputs, width), nn.GELU(), nn.Linear(width, width), nn.GELU(), nn.Linear(width, outputs)
    )


def _problem(widths: list[int], *arguments: object, **keywords: float) -> Problem:
    return Problem(tanh_network(widths), *arguments, **keywords)


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "smooth": partial(_problem, [4, 96, 96, 96, 1], regression, smooth, 100_000, 400),
    "noisy": partial(_problem, [4, 96, 96, 96, 1], regression, smooth, 100_000, 400, noise=0.05),
    "poisson": partial(_problem, [5, 68, 68, 68, 1], poisson, cosines, 10_000, 300),
    "shock": partial(_problem, [2, 48, 48, 48, 48, 1], burgers, shock, 10_000, 300),
    "flow": partial(_problem, [2, 50, 50, 50, 3], navier_stokes, wake, 10_000, 100),
    "friedman": partial(_problem, [8, 80, 80, 1], regression, friedman, 20_000, 400, noise=0.1),
    # These had no part in the constants.
    "soliton": partial(_problem, [2, 64, 64, 64, 2], schroedinger, soliton, 10_000, 150),
    "arm": lambda: Problem(gelu_network(6, 200, 2), regression, arm, 50_000, 200),
}
