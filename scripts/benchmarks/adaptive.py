"""Runs the adaptive rules with nothing tuned, beside the paper's rule and Adam at their best, for docs/adaptive.md.

The runs of the grids are kept in outputs/adaptive, so a second call makes only the adaptive ones.
"""

import math
import time
import warnings
from collections.abc import Callable
from functools import partial
from itertools import islice, product
from statistics import median
from typing import Any

import torch
from adaptive_problems import SEEN, UNSEEN, Problem, problem_named
from joblib import Memory
from step_time import interleaved, spread
from torch import nn

import sdlbfgs

PASSES = 30
SEEDS = (1, 2, 3)  # seed 0 tunes
FINALISTS = 2  # the best settings of the grid that hold up on the other seeds, of which the better counts
LOST = 1e4  # times the first objective, at which a run is given up
CLASSES = {"SdLBFGSVR": sdlbfgs.SdLBFGSVR, "SdLBFGS": sdlbfgs.SdLBFGS, "Adam": torch.optim.Adam}
SCALES = (1e-6, 1e6)  # of the loss
LONGEST_LADDER = 10
# Each key's first values as exponents of the square root of ten, and how far apart they lie.
GRIDS = {
    "SdLBFGSVR": {"lr": (range(-3, 1), 1), "delta": (range(-4, 3, 2), 2)},
    "SdLBFGS": {"lr": (range(-3, 1), 1), "delta": (range(-4, 3, 2), 2)},
    "Adam": {"lr": (range(-5, -1), 1)},
}
remembered = Memory("outputs/adaptive", verbose=0).cache


def objective(problem: Problem, model: nn.Module, rows: torch.Tensor | slice) -> torch.Tensor:
    loss = problem.loss(model(problem.inputs[rows]), problem.targets[rows])
    return loss + problem.l2 * sum(weight.square().sum() for weight in model.parameters()) if problem.l2 else loss


def train(name: str, make: Callable, seed: int, has_cosine: bool, scale: float = 1.0) -> float:
    """Returns the objective after so many passes of SFO calls, or infinity if it ends above its start."""
    problem = problem_named(name)
    torch.manual_seed(seed)
    model = problem.build()
    optimizer = make(model.parameters())
    size, spent = len(problem.inputs), 0
    budget, lr = PASSES * size, optimizer.param_groups[0]["lr"]

    def closure(rows: torch.Tensor) -> torch.Tensor:
        nonlocal spent
        spent += len(rows)
        optimizer.zero_grad()
        loss = scale * objective(problem, model, rows)
        loss.backward()
        return loss.detach()

    @torch.no_grad()
    def measured() -> float:
        value = objective(problem, model.eval(), slice(None)).item()
        model.train()
        return value

    start = measured()
    has_snapshots = hasattr(optimizer, "snapshot")
    while spent + has_snapshots * size + 3 * problem.batch_size <= budget:
        order = torch.randperm(size)
        if has_snapshots:
            optimizer.snapshot(partial(closure, order))
        for rows in order.split(problem.batch_size)[: size // problem.batch_size]:
            if spent + 3 * len(rows) > budget:
                break
            if has_cosine:
                optimizer.param_groups[0]["lr"] = lr * (1 + math.cos(math.pi * spent / budget)) / 2
            optimizer.step(partial(closure, rows))
        if not optimizer.defaults.get("adaptive") and not measured() < LOST * start:
            return math.inf
    return end if (end := measured()) < start else math.inf


@remembered
def tuned_run(name: str, method: str, exponents: tuple[int, ...], seed: int) -> float:
    keys = {key: 10 ** (exponent / 2) for key, exponent in zip(GRIDS[method], exponents, strict=True)}
    return train(name, partial(CLASSES[method], **keys), seed, has_cosine=method != "SdLBFGSVR")


def tuned(name: str, method: str) -> list[float]:
    """Returns each seed's objective at the best setting of a full grid, which grows until that lies inside it."""
    ladders = [list(exponents) for exponents, _ in GRIDS[method].values()]

    def on_seeds(exponents: tuple[int, ...]) -> list[float]:
        return [tuned_run(name, method, exponents, seed) for seed in SEEDS]

    while True:
        tried = {exponents: tuned_run(name, method, exponents, 0) for exponents in product(*ladders)}
        ranking = sorted((exponents for exponents in tried if tried[exponents] < math.inf), key=tried.get)
        finalists = list(islice((each for each in ranking if median(on_seeds(each)) < math.inf), FINALISTS))
        safest = (min(ladders[0]), *map(max, ladders[1:]))
        count = sum(map(len, ladders))
        for ladder, best, (_, gap) in zip(ladders, [*finalists, safest][0], GRIDS[method].values(), strict=True):
            if len(ladder) < LONGEST_LADDER and best in (min(ladder), max(ladder)):
                ladder.append(best + gap if best == max(ladder) else best - gap)
        if sum(map(len, ladders)) == count:
            return min(map(on_seeds, finalists), key=median, default=[math.inf] * len(SEEDS))


def adaptive(name: str, method: str, scale: float = 1.0, initial_matrix: str | None = None) -> list[float]:
    return [train(name, partial(CLASSES[method], initial_matrix=initial_matrix), seed, False, scale) for seed in SEEDS]


def shown(objectives: list[float]) -> str:
    lost = objectives.count(math.inf)
    return f"{median(objectives):.5g}" + (f" ({lost} diverged)" if lost else "")


def table(method: str) -> None:
    print(f"\n| Problem | Examples, batch | `{method}` | Range of its seeds ", end="")
    print(
        "| With the loss times 1e-6, 1e6 | Diagonal, scalar | The paper's rule, tuned | Adam, tuned |\n"
        + "| --- " * 8
        + "|"
    )
    for name in SEEN | UNSEEN:
        problem = problem_named(name)
        ours = adaptive(name, method)
        cells = (
            name + " (held out)" * (name in UNSEEN),
            f"{len(problem.inputs):,}, {problem.batch_size}",
            shown(ours),
            f"{min(ours):.5g} to {max(ours):.5g}",
            ", ".join(shown(adaptive(name, method, scale)) for scale in SCALES),
            ", ".join(shown(adaptive(name, method, initial_matrix=kind)) for kind in ("diagonal", "scalar")),
            shown(tuned(name, method)),
            shown(tuned(name, "Adam")),
        )
        print(f"| {' | '.join(cells)} |", flush=True)


def step_timer(width: int, keys: dict[str, Any]) -> Callable[[int], float]:
    """Returns a function that times steps on four square layers, without their gradients."""
    weights = [torch.randn(width, width, requires_grad=True) for _ in range(4)]
    optimizer = sdlbfgs.SdLBFGS(weights, **keys)
    gradient_seconds = 0.0

    def closure() -> float:
        nonlocal gradient_seconds
        began = time.perf_counter()
        for weight, target in zip(weights, targets, strict=True):
            weight.grad = weight.detach() - target
        gradient_seconds += time.perf_counter() - began
        return 1.0

    def seconds_a_step(count: int) -> float:
        nonlocal gradient_seconds
        gradient_seconds = seconds = 0.0
        for _ in range(count):
            for target in targets:
                target.normal_()
            began = time.perf_counter()
            optimizer.step(closure)
            seconds += time.perf_counter() - began
        return (seconds - gradient_seconds) / count

    targets = [torch.empty_like(weight) for weight in weights]
    seconds_a_step(25)  # fills the memory
    return seconds_a_step


def step_times() -> None:
    print(
        "\n| Width | The paper's step, ms | Scalar / that | Diagonal / that | Kronecker / that |\n" + "| --- " * 5 + "|"
    )
    settings = [{"adaptive": False}, *({"initial_matrix": kind} for kind in ("scalar", "diagonal", "kronecker"))]
    for width in (16, 128, 256, 512):
        papers, *others = interleaved([step_timer(width, keys) for keys in settings], count=10)
        print(f"| {width} | {1e3 * median(papers):.3g} | {' | '.join(spread(ours, papers) for ours in others)} |")


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    warnings.simplefilter("ignore")  # of the grids' runs that diverge
    table("SdLBFGSVR")
    table("SdLBFGS")
    step_times()
