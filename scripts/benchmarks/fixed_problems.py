"""Networks with one fixed loss. Each knows its true solution, so that the error can be measured on new points."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from problems import network
from torch import Tensor, nn
from torch.quasirandom import SobolEngine

Field = Callable[[Tensor], Tensor]  # one value for each point
VISCOSITY = 0.05


@dataclass
class FixedLoss:
    weights: list[Tensor]
    loss: Callable[[], Tensor]
    error: Callable[[], float]  # relative, in the 2-norm, on 10,000 random points


def _square(count: int, dtype: torch.dtype) -> Tensor:
    return SobolEngine(2, scramble=True, seed=0).draw(count, dtype=dtype) * 2 - 1


def _model(widths: list[int], dtype: torch.dtype) -> tuple[list[Tensor], Field]:
    model = network([2, *widths, 1], nn.Tanh).to(dtype)
    return list(model.parameters()), lambda points: model(points).squeeze(1)


def _error(answer: Field, truth: Field, dtype: torch.dtype) -> float:
    points = torch.from_numpy(np.random.default_rng(1).uniform(-1, 1, (10_000, 2)))
    with torch.no_grad():
        expected = truth(points)
        return ((answer(points.to(dtype)) - expected).norm() / expected.norm()).item()


def slopes(values: Tensor, points: Tensor) -> Tensor:
    return torch.autograd.grad(values.sum(), points, create_graph=True)[0].T


def surface(points: Tensor) -> Tensor:
    a, b = points.T
    return torch.sin(3 * a) * torch.cos(4 * b) + torch.exp(-8 * ((a - 0.3) ** 2 + b**2))


def fit(widths: list[int], dtype: torch.dtype = torch.float64) -> FixedLoss:
    (weights, u), points = _model(widths, dtype), _square(2000, dtype)
    values = surface(points)
    return FixedLoss(weights, lambda: (u(points) - values).square().mean(), partial(_error, u, surface, dtype))


def burgers(dtype: torch.dtype = torch.float64) -> FixedLoss:
    """u_t + u u_x = 0.05 u_xx, with u(x, 0) = -sin(pi x) and u(-1, t) = u(1, t) = 0 built in. Points are (x, 2t-1)."""
    (weights, net), points = _model([20, 20, 20], dtype), _square(1000, dtype)

    def u(points: Tensor) -> Tensor:
        x, t = points[:, 0], (points[:, 1] + 1) / 2
        return t * (1 - x * x) * net(torch.stack((x, t), dim=1)) - torch.sin(math.pi * x)

    def loss() -> Tensor:
        values = u(inputs := points.detach().requires_grad_())
        u_x, half_u_t = slopes(values, inputs)
        return (2 * half_u_t + values * u_x - VISCOSITY * slopes(u_x, inputs)[0]).square().mean()

    def cole_hopf(points: Tensor) -> Tensor:
        nodes, masses = map(torch.from_numpy, np.polynomial.hermite.hermgauss(150))
        angles = math.pi * (points[:, :1] - nodes * (2 * VISCOSITY * (points[:, 1:] + 1)).sqrt())
        density = masses * torch.exp(-angles.cos() / (2 * math.pi * VISCOSITY))
        return -(angles.sin() * density).sum(dim=1) / density.sum(dim=1)

    return FixedLoss(weights, loss, partial(_error, u, cole_hopf, dtype))


def elliptic(truth: Field, k: float, penalty: float, dtype: torch.dtype = torch.float64) -> FixedLoss:
    """Laplace(u) + k^2 u = f on the square, with a penalty on u at 160 points of its edge."""
    (weights, u), points = _model([20, 20], dtype), _square(600, dtype)
    along, one = torch.linspace(-1, 1, 41, dtype=dtype)[1:], torch.ones(40, dtype=dtype)
    side = torch.cat((torch.stack((along, one), dim=1), torch.stack((one, -along), dim=1)))
    edge = torch.cat((side, -side))

    def operator(field: Field) -> Tensor:
        values = field(inputs := points.detach().requires_grad_())
        u_x, u_y = slopes(values, inputs)
        return slopes(u_x, inputs)[0] + slopes(u_y, inputs)[1] + k * k * values

    source, on_edge = operator(truth).detach(), truth(edge)
    return FixedLoss(
        weights,
        lambda: (operator(u) - source).square().mean() + penalty * (u(edge) - on_edge).square().mean(),
        partial(_error, u, truth, dtype),
    )


def bump(points: Tensor) -> Tensor:
    x, y = points.T
    return torch.exp(-3 * (x * x + (y - 0.2) ** 2)) + x * torch.sin(2 * y)


def waves(points: Tensor) -> Tensor:
    x, y = points.T
    return torch.sin(math.pi * x) * torch.sin(2 * math.pi * y)


PROBLEMS = {
    "burgers": ("Burgers", burgers),
    "fit": ("Fit", partial(fit, [32, 32])),
    "wide": ("Wide fit", partial(fit, [80, 80, 80])),
    "poisson": ("Poisson", partial(elliptic, bump, k=0, penalty=1)),
    "helmholtz": ("Helmholtz, stiff", partial(elliptic, waves, k=1, penalty=1000)),
    "fit32": ("Fit, float32", partial(fit, [32, 32], torch.float32)),
}


def make(name: str, seed: int) -> FixedLoss:
    torch.manual_seed(seed)
    return PROBLEMS[name][1]()
