"""Shows where the time of a StochasticGaussNewton step goes, beside the machine's rate for a product of matrices."""

import time
from collections import Counter
from collections.abc import Callable
from functools import wraps
from timeit import repeat

import torch
from gauss_newton import take_step
from squares_problems import PROBLEMS

from sdlbfgs import StochasticGaussNewton
from sdlbfgs.optim.core.oracle import Oracle
from sdlbfgs.optim.least_squares.gram import RowProducts
from sdlbfgs.optim.least_squares.recording import Recorder

STEPS = 40
seconds: Counter[str] = Counter()


def timed(name: str, function: Callable) -> Callable:
    """Returns the function, wrapped so that it adds its time to `seconds[name]`."""

    @wraps(function)
    def call(*arguments: object) -> object:
        began = time.process_time()
        result = function(*arguments)
        seconds[name] += time.process_time() - began
        return result

    return call


def main() -> None:
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    Oracle.gradient = timed("calls", Oracle.gradient)
    Recorder._take = timed("reading", Recorder._take)
    RowProducts.__init__ = timed("gram", RowProducts.__init__)
    RowProducts.lower = timed("gram", RowProducts.lower)
    print("| Problem | Step, ms | Closure | Reading the graph | Algebra | Gram matrix / JJ' | JJ', GFLOP/s |")
    for name, make in PROBLEMS.items():
        torch.manual_seed(0)
        problem = make()
        optimizer = StochasticGaussNewton(problem.network.parameters())
        take_step(problem, optimizer)
        seconds.clear()
        for _ in range(STEPS):
            timed("step", take_step)(problem, optimizer)
        rows = optimizer.state[problem.network[0].weight]["rows"]
        dense = torch.randn(rows, sum(weight.numel() for weight in problem.network.parameters()))
        product = min(repeat(lambda dense=dense: dense @ dense.T, timer=time.process_time, number=1, repeat=3))
        closure = seconds["calls"] - seconds["reading"]
        algebra = seconds["step"] - seconds["calls"]
        shares = " | ".join(f"{part / seconds['step']:.0%}" for part in (closure, seconds["reading"], algebra))
        gram = seconds["gram"] / STEPS / product
        rate = 2 * rows * dense.numel() / product / 1e9
        print(f"| {name} | {1000 * seconds['step'] / STEPS:.0f} | {shares} | {gram:.2f} | {rate:.0f} |", flush=True)


if __name__ == "__main__":
    main()
