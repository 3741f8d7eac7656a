"""StochasticGaussNewton beside AutoSOAP and tuned SOAP, in the same seconds. Prints a table of docs/gauss-newton.md."""

import argparse
import math
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from statistics import geometric_mean
from typing import NamedTuple

import torch
from squares_problems import PROBLEMS, Problem

import sdlbfgs
from sdlbfgs.optim.core.decay import HELD_SHARE

LADDER = 0.0003, 0.001, 0.003, 0.01, 0.03, 0.1
WARM_UP = 0.05  # of SOAP's run
TUNING_SHARE = 0.2  # of the seconds, for each rung of the ladder


class Outcome(NamedTuple):
    loss: float  # on new points
    error: float
    steps: int


def our_decay(share: float) -> float:
    """Returns the factor that `total_steps` would give, after this share of the run."""
    return min((1 - share) / (1 - HELD_SHARE), 1)


def warm_up_and_decay(share: float) -> float:
    return min(share / WARM_UP, (1 - share) / (1 - WARM_UP))


def take_step(problem: Problem, optimizer: torch.optim.Optimizer) -> None:
    batch = problem.batch()

    def closure() -> torch.Tensor:
        optimizer.zero_grad()
        loss = problem.loss(problem.network, batch)
        loss.backward()
        return loss

    optimizer.step(torch.enable_grad()(closure))


def run(name: str, make: Callable, seconds: float, seed: int, schedule: Callable = our_decay) -> Outcome:
    torch.manual_seed(seed)
    problem = PROBLEMS[name]()
    optimizer = make(problem.network.parameters())
    (group,) = optimizer.param_groups
    lr = group["lr"]
    steps = 0
    began = time.process_time()
    while (share := (time.process_time() - began) / seconds) < 1:
        group["lr"] = lr * schedule(share)
        take_step(problem, optimizer)
        steps += 1
    return Outcome(problem.new_loss(), problem.error(), steps)


def soap(name: str, lr: float, seconds: float, seed: int) -> Outcome:
    from pytorch_optimizer import SOAP

    make = partial(SOAP, lr=lr, weight_decay=0, precondition_1d=False)
    return run(name, make, seconds, seed, warm_up_and_decay)


def tuned_lr(name: str, seconds: float, seed: int) -> float:
    """Walks along the ladder from its middle, until both neighbours of the best rung have been tried."""
    losses: dict[int, float] = {}
    best = len(LADDER) // 2
    while untried := {max(best - 1, 0), best, min(best + 1, len(LADDER) - 1)} - losses.keys():
        for rung in untried:
            loss = soap(name, LADDER[rung], TUNING_SHARE * seconds, seed).loss
            losses[rung] = math.inf if math.isnan(loss) else loss
        best = min(losses, key=losses.__getitem__)
    return LADDER[best]


def compare(options: argparse.Namespace, name: str) -> tuple[Outcome, Outcome, Outcome, float]:
    torch.set_num_threads(1)
    torch.set_default_dtype(getattr(torch, options.dtype))
    ours = run(name, sdlbfgs.StochasticGaussNewton, options.seconds, options.seed)
    automatic = run(name, sdlbfgs.AutoSOAP, options.seconds, options.seed)
    lr = tuned_lr(name, options.seconds, options.seed)
    return ours, automatic, soap(name, lr, options.seconds, options.seed), lr


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--seconds", type=float, default=60, help="of processor time, for each run")
    parser.add_argument("--dtype", choices=("float64", "float32"), default="float64")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    print("| Problem | Loss | AutoSOAP's | SOAP's | Error | AutoSOAP's | SOAP's | Steps | AutoSOAP's | SOAP's lr |")
    ratios = []
    with ProcessPoolExecutor(options.jobs, get_context("spawn")) as pool:
        results = pool.map(partial(compare, options), options.problems)
        for name, (ours, automatic, peer, lr) in zip(options.problems, results, strict=True):
            cells = [f"{getattr(each, key):.1e}" for key in ("loss", "error") for each in (ours, automatic, peer)]
            print(f"| {name} | {' | '.join(cells)} | {ours.steps:,} | {automatic.steps:,} | {lr} |", flush=True)
            ratios.append((automatic.loss / ours.loss, peer.loss / ours.loss))
    of_automatic, of_peer = map(geometric_mean, zip(*ratios, strict=True))
    print(f"In the geometric mean, AutoSOAP's loss is {of_automatic:.3g} times ours, and SOAP's {of_peer:.3g} times.")


if __name__ == "__main__":
    main()
