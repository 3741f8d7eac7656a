"""The time of a step without its gradients, beside torch.optim.LBFGS and two passes over the buffer."""

import time
from collections.abc import Callable
from functools import partial
from statistics import median

import torch

from sdlbfgs import SdLBFGS

ROUNDS = 9
PAPERS_STEP = partial(SdLBFGS, adaptive=False)


class Quadratic:
    """A diagonal quadratic whose closure keeps the time that it took, so that it can be subtracted."""

    def __init__(self, size: int, tensors: int) -> None:
        generator = torch.Generator().manual_seed(0)
        self.weights = [part.clone() for part in torch.randn(size, generator=generator).tensor_split(tensors)]
        self._curvatures = (10 ** (2 * torch.rand(size, generator=generator) - 1)).tensor_split(tensors)
        for weight in self.weights:
            weight.requires_grad_().grad = torch.zeros_like(weight)
        self.seconds = 0.0

    def closure(self) -> float:
        began = time.perf_counter()
        for weight, curvature in zip(self.weights, self._curvatures, strict=True):
            torch.mul(weight.detach(), curvature, out=weight.grad)
        self.seconds += time.perf_counter() - began
        return 1.0


def step_timer(make: Callable, size: int, tensors: int, p: int) -> Callable[[int], float]:
    problem = Quadratic(size, tensors)
    optimizer = make(problem.weights, lr=0.002, history_size=p)

    def seconds_per_step(count: int) -> float:
        problem.seconds, began = 0.0, time.perf_counter()
        for _ in range(count):
            optimizer.step(problem.closure)
        return (time.perf_counter() - began - problem.seconds) / count

    seconds_per_step(p + 2)  # fills the memory
    if isinstance(optimizer, torch.optim.LBFGS):
        assert len(optimizer.state[problem.weights[0]]["old_dirs"]) == p
    return seconds_per_step


def floor_timer(size: int, p: int) -> Callable[[int], float]:
    buffer = torch.ones(2 * p, size)

    def seconds_per_two_passes(count: int) -> float:
        began = time.perf_counter()
        for _ in range(2 * count):
            buffer.sum()
        return (time.perf_counter() - began) / count

    return seconds_per_two_passes


def spread(numerators: list[float], denominators: list[float]) -> str:
    ratios = [a / b for a, b in zip(numerators, denominators, strict=True)]
    return f"{median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"


def interleaved(timers: list[Callable[[int], float]], count: int) -> list[list[float]]:
    rounds = [[timer(count) for timer in timers] for _ in range(ROUNDS)]
    return [list(times) for times in zip(*rounds, strict=True)]


def table(cases: list[tuple[int, int, int, int]]) -> None:
    print("| n | p | Tensors | Threads | Our step, ms | `torch.optim.LBFGS` / ours | Ours / floor |")
    print("| --- | --- | --- | --- | --- | --- | --- |")
    peer = partial(torch.optim.LBFGS, max_iter=1, tolerance_grad=0, tolerance_change=0)
    for size, p, tensors, threads in cases:
        torch.set_num_threads(threads)
        timers = [step_timer(PAPERS_STEP, size, tensors, p), step_timer(peer, size, tensors, p), floor_timer(size, p)]
        ours, theirs, floor = interleaved(timers, count=max(1, min(50, 100_000_000 // (size * p))))
        cells = (
            f"{size:,}",
            p,
            tensors,
            threads,
            f"{1e3 * median(ours):.3g}",
            spread(theirs, ours),
            spread(ours, floor),
        )
        print(f"| {' | '.join(map(str, cells))} |", flush=True)
        del timers
    torch.set_num_threads(1)
