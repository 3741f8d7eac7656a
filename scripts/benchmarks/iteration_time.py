"""The time of one iteration of SSBroyden without its closure, beside torch.optim.LBFGS, with both memories full."""

import argparse
import time
from collections.abc import Callable
from statistics import median

import torch
from step_time import spread

from sdlbfgs import SSBroyden

ROUNDS = 3


def iteration_timer(make: Callable, size: int, history_size: int) -> Callable[[], float]:
    """A round is as long as the time between two compressions. The loss is a quadratic too stiff to be finished."""
    x = torch.randn(size, generator=torch.Generator().manual_seed(0)).requires_grad_()
    curvatures, spent = torch.logspace(-6, 0, size), [0.0]
    limits = {"max_iter": history_size // 2, "max_eval": 10 * history_size, "tolerance_grad": 0, "tolerance_change": 0}
    optimizer = make([x], history_size=history_size, line_search_fn="strong_wolfe", **limits)

    def closure() -> float:
        began = time.perf_counter()
        x.grad = curvatures * x.detach()
        loss = (x.grad * x.detach()).sum().item() / 2
        spent[0] += time.perf_counter() - began
        return loss

    def seconds_per_iteration() -> float:
        spent[0], before, began = 0.0, optimizer.state[x].get("n_iter", 0), time.perf_counter()
        optimizer.step(closure)
        return (time.perf_counter() - began - spent[0]) / (optimizer.state[x]["n_iter"] - before)

    for _ in range(4 if make is SSBroyden else 2):
        seconds_per_iteration()
    return seconds_per_iteration


def main() -> None:
    parser = argparse.ArgumentParser("scripts/benchmark iteration_time", description=__doc__)
    parser.add_argument("--sizes", nargs="+", type=int, default=[10**3, 10**5, 10**6])
    parser.add_argument("--histories", nargs="+", type=int, default=[10, 100])
    parser.add_argument("--threads", type=int, default=1)
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    print("| n | `history_size` | Our iteration, ms | Ours / torch's |\n|" + " --- |" * 4)
    for size in arguments.sizes:
        for history_size in arguments.histories:
            timers = [iteration_timer(make, size, history_size) for make in (SSBroyden, torch.optim.LBFGS)]
            rounds = [[timer() for timer in timers] for _ in range(ROUNDS * max(1, 50 // history_size))]
            ours, theirs = zip(*rounds, strict=True)
            print(f"| {size:,} | {history_size} | {1e3 * median(ours):.3g} | {spread(ours, theirs)} |", flush=True)


if __name__ == "__main__":
    main()
