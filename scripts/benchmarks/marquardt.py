"""Times LevenbergMarquardt beside torch-levenberg-marquardt on Burgers, and its Gram matrix beside a full product."""

import time
from collections.abc import Callable
from statistics import median
from timeit import repeat

import torch
import torch_levenberg_marquardt as peer
from torch import Tensor, nn
from torch.func import jvp

from sdlbfgs import LevenbergMarquardt
from sdlbfgs.data.equations import VISCOSITY, Burgers
from sdlbfgs.models.pinn import tanh_network
from sdlbfgs.optim.least_squares.gram import lower_gram

SECONDS = 30
POINTS = 1000
DAMPINGS = (0.1, 10), (1 / 3, 2), (0.5, 4)  # the peer's fall and rise; the first is its default


class Residual(nn.Module):
    """Computes the residual of Burgers' equation with torch.func, which the peer needs for its derivatives."""

    def __init__(self, seed: int) -> None:
        super().__init__()
        torch.manual_seed(seed)
        self.network = tanh_network([2, 20, 20, 20, 1])
        self.points = Burgers().rows(torch.quasirandom.SobolEngine(2, scramble=True, seed=seed).draw(POINTS))

    def u(self, points: Tensor) -> Tensor:
        return Burgers().ansatz(lambda points: self.network(points)[:, 0], points)

    def forward(self, points: Tensor) -> Tensor:
        x, t = (axis.expand_as(points) for axis in torch.eye(2))
        (u, u_x), (_, u_xx) = jvp(lambda points: jvp(self.u, (points,), (x,)), (points,), (x,))
        _, u_t = jvp(self.u, (points,), (t,))
        return (u_t + u * u_x - VISCOSITY * u_xx)[:, None]


def run(step: Callable[[], float], goal: float = 0) -> tuple[float, float]:
    """Steps until the goal is reached or the time is up. Returns the lowest loss, and the seconds until it."""
    began = time.process_time()
    lowest = torch.inf, 0.0
    while time.process_time() - began < SECONDS and lowest[0] > goal:
        lowest = min(lowest, (step(), time.process_time() - began))
    return lowest


def theirs(seed: int, fall: float, rise: float) -> tuple[float, float]:
    damping = peer.damping.StandardDampingStrategy(dec_factor=fall, inc_factor=rise, min_value=1e-30)
    model = Residual(seed)
    module = peer.training.LevenbergMarquardtModule(model, None, damping, solve_method="cholesky")
    return run(lambda: module.training_step(model.points, torch.zeros(POINTS, 1))[1].item())


def ours(seed: int, goal: float) -> tuple[float, float]:
    model = Residual(seed)
    optimizer = LevenbergMarquardt(model.parameters(), max_iter=1)

    def closure() -> float:
        optimizer.zero_grad()
        loss = Burgers().loss(model.u, model.points)[0]
        loss.backward()
        return loss.item()

    return run(lambda: optimizer.step(closure), goal)


def compare_with_the_peer() -> None:
    firsts = {damping: theirs(0, *damping) for damping in DAMPINGS}
    best = min(firsts, key=firsts.__getitem__)
    print(f"The peer's dampings: {firsts}\n| Seed | Its loss | Its seconds | Ours to that loss | Ratio |")
    for seed in range(3):
        loss, seconds = theirs(seed, *best) if seed else firsts[best]
        reached, own = ours(seed, loss)
        ratio = seconds / own if reached <= loss else 0
        print(f"| {seed} | {loss:.1e} | {seconds:.1f} | {own:.1f} | {ratio:.1f} |")


def median_seconds(function: Callable[[], object], calls: int = 3) -> float:
    return median(repeat(function, timer=time.process_time, number=calls)) / calls


def time_the_gram_matrix() -> None:
    parameters = sum(weight.numel() for weight in Residual(0).parameters())
    rows = torch.randn(parameters, POINTS)
    product = median_seconds(lambda: rows @ rows.T)
    gram = median_seconds(lambda: lower_gram([rows]))
    rate = 2 * parameters**2 * POINTS / product / 1e9
    print(f"A product: {rate:.0f} GFLOP/s. The Gram matrix: {gram / product:.2f} of its time.")


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    compare_with_the_peer()
    time_the_gram_matrix()
