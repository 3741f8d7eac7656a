"""The paper's method on a GPU: its step beside torch.optim.LBFGS and the memory's floor, and whole runs."""

import argparse
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

import torch
from speed import composed
from step_time import PAPERS_STEP, interleaved, spread

from sdlbfgs.run_folder.folder import RunFolder
from sdlbfgs.training.run.train import train
from sdlbfgs.training.storage.job import Job

PAIRS = 20
SIZES = (500, 79_510, 10**6, 10**7, 10**8)
RUNS = ("dataset=synthetic", "dataset=reuters", "dataset=mnist", "dataset=mnist optimizer=adam")
Timer = Callable[[int], float]


def timer_of(work: Callable[[], object], device: torch.device) -> Timer:
    """Returns a function that repeats the work, and gives the seconds of one repetition once the device is done."""

    def now() -> float:
        torch.zeros((), device=device).item()
        return time.perf_counter()

    def seconds(count: int) -> float:
        began = now()
        for _ in range(count):
            work()
        return (now() - began) / count

    return seconds


def step_timer(make: Callable, calls: int, size: int, device: torch.device) -> Timer:
    """Times a step on a diagonal quadratic with a full history, less the time of its calls of the closure."""
    torch.manual_seed(0)
    weight = torch.randn(size, device=device, requires_grad=True)
    weight.grad = torch.zeros_like(weight)
    curvatures = 10 ** (2 * torch.rand(size, device=device) - 1)
    optimizer = make([weight], lr=0.002, history_size=PAIRS)

    def closure() -> float:
        torch.mul(weight.detach(), curvatures, out=weight.grad)
        return 1.0

    whole = timer_of(partial(optimizer.step, closure), device)
    of_closure = timer_of(closure, device)
    whole(PAIRS + 2)
    return lambda count: whole(count) - calls * of_closure(count)


def steps(device: torch.device, largest: int) -> None:
    print("| n | Our step, ms | `torch.optim.LBFGS` / ours | Ours / floor |\n| --- | --- | --- | --- |")
    peer = partial(torch.optim.LBFGS, max_iter=1, tolerance_grad=0, tolerance_change=0)
    for size in (size for size in SIZES if size <= largest):
        one_pass = timer_of(torch.ones(2 * PAIRS, size, device=device).sum, device)
        timers = [step_timer(PAPERS_STEP, 2, size, device), step_timer(peer, 1, size, device), one_pass]
        ours, theirs, passes = interleaved(timers, count=10)
        floor = [2 * seconds for seconds in passes]
        print(f"| {size:,} | {1e3 * median(ours):.3g} | {spread(theirs, ours)} | {spread(ours, floor)} |", flush=True)
        del timers, one_pass


def result_of(overrides: str) -> dict:
    with tempfile.TemporaryDirectory() as path:
        return train(Job(composed(overrides), RunFolder(Path(path))))


def runs(device: torch.device) -> None:
    print("| Run | Uncaptured, s | Captured, s | Objective, uncaptured | Objective, captured |\n" + "| --- " * 5 + "|")
    for run in RUNS:
        keys = f"optimizer=sdlbfgs_vr {run} trainer.accelerator={device.type}"
        result_of(f"{keys} budget.steps=2")  # loads the libraries and the kernels
        usual, captured = (result_of(f"{keys} trainer.capture={capture}") for capture in ("false", "true"))
        assert usual["sfo"] == captured["sfo"]
        print(
            f"| `{run}` | {usual['seconds']:.2f} | {captured['seconds']:.2f} | "
            f"{usual['train_loss']:.7g} | {captured['train_loss']:.7g} |",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser("scripts/benchmark gpu", description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cuda")
    parser.add_argument("--largest", type=int, default=SIZES[-1], help="the most parameters; 1e8 take about 60 GB")
    options = parser.parse_args()
    if options.device.type == "cuda" and not torch.cuda.is_available():
        parser.error("this machine has no CUDA device")
    name = torch.cuda.get_device_name(options.device) if options.device.type == "cuda" else options.device
    print(f"torch {torch.__version__} on {name}. Ratios are median (least to greatest) over the rounds.\n")
    steps(options.device, options.largest)
    print()
    runs(options.device)
