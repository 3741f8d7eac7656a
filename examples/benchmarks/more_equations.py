"""Two more physics-informed problems, written as a user would. Their test loss is the squared relative error."""

import math

import torch
from pytorch_lightning import LightningModule
from torch.quasirandom import SobolEngine

from sdlbfgs.models.pinn import tanh_network

SPEED, VISCOSITY = 2, 0.05


def points(count):
    """A point of the unit square, and a number that places one on its edge. A target of 1 marks a test example."""
    train = SobolEngine(3, scramble=True, seed=0).draw(count, dtype=torch.float64)
    new = torch.rand(5000, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    return (train, torch.zeros(count)), (new, torch.ones(5000))


def slopes(values, where):
    return torch.autograd.grad(values.sum(), where, create_graph=True)[0].T


class Equation(LightningModule):
    def __init__(self, widths):
        super().__init__()
        self.network = tanh_network(widths)

    def training_step(self, batch):
        rows, is_test = batch
        inside, along = rows[:, :2].clone().requires_grad_(), rows[: len(rows) // 4 + 1, 2:]
        if is_test.all():
            return (self.network(inside) - self.truth(inside)).square().mean() / self.truth(inside).square().mean()
        return sum(residual.square().mean() for residual in self.residuals(inside, along))


class Transport(Equation):
    """u_t + 2 u_x = 0, periodic in x, from u = sin(2 pi x)."""

    def truth(self, where):
        return torch.sin(2 * math.pi * (where[:, :1] - SPEED * where[:, 1:]))

    def residuals(self, inside, along):
        u_x, u_t = slopes(self.network(inside), inside)
        zero = torch.zeros_like(along)
        start, left, right = (torch.cat(pair, 1) for pair in ((along, zero), (zero, along), (zero + 1, along)))
        return u_t + SPEED * u_x, self.network(start) - self.truth(start), self.network(left) - self.network(right)


class Kovasznay(Equation):
    """The steady Navier-Stokes equations in the wake of a grid. The outputs are two velocities and the pressure."""

    def truth(self, where):
        rate = 1 / (2 * VISCOSITY) - math.hypot(1 / (2 * VISCOSITY), 2 * math.pi)
        decay, angle = torch.exp(rate * where[:, 0]), 2 * math.pi * where[:, 1]
        return torch.stack((1 - decay * angle.cos(), rate / (2 * math.pi) * decay * angle.sin(), (1 - decay**2) / 2), 1)

    def residuals(self, inside, along):
        u, v, p = self.network(inside).T
        (u_x, u_y), (v_x, v_y), (p_x, p_y) = (slopes(field, inside) for field in (u, v, p))
        side, place = (4 * along).floor(), 4 * along % 1
        edge = torch.where(side < 2, torch.cat((place, side % 2), 1), torch.cat((side % 2, place), 1))
        return (
            u * u_x + v * u_y + p_x - VISCOSITY * (slopes(u_x, inside)[0] + slopes(u_y, inside)[1]),
            u * v_x + v * v_y + p_y - VISCOSITY * (slopes(v_x, inside)[0] + slopes(v_y, inside)[1]),
            u_x + v_y,
            self.network(edge) - self.truth(edge),
        )
