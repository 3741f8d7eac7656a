"""The methods of the comparison. Each trains a task within its budget, and tells a recorder what it spent."""

import math
import time
import warnings
from collections.abc import Iterator
from itertools import count

import torch
from problems import Task
from torch import Tensor

import sdlbfgs

BATCH_SIZE = 100
POINTS = 15  # on each curve


class OutOfBudget(Exception):
    pass


class Recorder:
    """Counts examples, and measures the objective now and then with the clock stopped."""

    def __init__(self, task: Task) -> None:
        self.task, self.budget, self.sfo = task, task.passes * task.size, 0
        self.rows: list[tuple[float, float, float]] = []  # passes, seconds, objective
        self._seconds, self._since = 0.0, time.process_time()
        self.record()

    def loss(self, indices: Tensor) -> Tensor:
        if self.sfo + len(indices) > self.budget:
            raise OutOfBudget
        self.sfo += len(indices)
        return self.task.loss(indices)

    def gradient(self, indices: Tensor) -> float:
        for weight in self.task.weights:
            weight.grad = None
        value = 0.0
        for chunk in indices.split(2048):
            loss = self.loss(chunk)
            loss.backward(torch.full_like(loss, len(chunk) / len(indices)))
            value += loss.item() * len(chunk) / len(indices)
        return value

    def record(self) -> None:
        self._seconds += time.process_time() - self._since
        with torch.enable_grad():
            self.rows.append((self.sfo / self.task.size, self._seconds, self.task.objective()))
        self._since = time.process_time()

    def record_if_due(self) -> None:
        if self.budget * len(self.rows) / POINTS <= self.sfo < self.budget:
            self.record()


def batches(size: int, batch_size: int) -> Iterator[Tensor]:
    while True:
        yield from torch.randperm(size)[: size - size % batch_size].split(batch_size)


def first_order(recorder: Recorder, optimizer: torch.optim.Optimizer, batch_size: int, cosine: bool) -> None:
    steps = recorder.budget // batch_size
    for k, batch in zip(range(steps), batches(recorder.task.size, batch_size), strict=False):
        if cosine:
            optimizer.param_groups[0]["lr"] = optimizer.defaults["lr"] * (1 + math.cos(math.pi * k / steps)) / 2
        if not math.isfinite(recorder.gradient(batch)):
            return
        optimizer.step()
        recorder.record_if_due()


def default_adam(recorder: Recorder, seed: int) -> None:
    first_order(recorder, torch.optim.Adam(recorder.task.weights, fused=True), BATCH_SIZE, cosine=False)


def adam(recorder: Recorder, seed: int, lr: float) -> None:
    first_order(recorder, torch.optim.Adam(recorder.task.weights, lr, fused=True), BATCH_SIZE, cosine=True)


def soap(recorder: Recorder, seed: int, lr: float) -> None:
    from pytorch_optimizer import SOAP

    # Its step costs far more than a small batch's gradient, so it gets at least the batch that ours begins with.
    batch_size = max(BATCH_SIZE, math.ceil(math.sqrt(recorder.task.size)))
    first_order(recorder, SOAP(recorder.task.weights, lr, weight_decay=0), batch_size, cosine=True)


def lbfgs(recorder: Recorder, seed: int) -> None:
    """One call of `step`, so that no point is evaluated twice. The answer is the lowest point that it saw."""
    weights, lowest = recorder.task.weights, math.inf
    kept = [weight.detach().clone() for weight in weights]

    def closure() -> float:
        nonlocal lowest
        if (value := recorder.gradient(torch.arange(recorder.task.size))) < lowest:
            lowest = value
            torch._foreach_copy_(kept, [weight.detach() for weight in weights])
            recorder.record_if_due()
        return value

    settings = {"max_iter": 10_000, "tolerance_grad": 0, "tolerance_change": 1e-30, "history_size": 20}
    try:
        torch.optim.LBFGS(weights, line_search_fn="strong_wolfe", **settings).step(closure)
    except OutOfBudget:
        pass
    finally:
        torch._foreach_copy_([weight.detach() for weight in weights], kept)


def sdlbfgs_vr(recorder: Recorder, seed: int, lr: float, delta: float) -> None:
    size = recorder.task.size
    optimizer = sdlbfgs.SdLBFGSVR(recorder.task.weights, lr, delta=delta)
    with warnings.catch_warnings(action="error", category=sdlbfgs.NonFiniteWarning):
        try:
            for k, batch in zip(count(), batches(size, BATCH_SIZE)):
                if k % (size // BATCH_SIZE) == 0:
                    optimizer.snapshot(lambda: recorder.gradient(torch.arange(size)))
                optimizer.step(lambda batch=batch: recorder.gradient(batch))
                recorder.record_if_due()
        except (OutOfBudget, sdlbfgs.NonFiniteWarning):
            pass


def auto(recorder: Recorder, seed: int) -> None:
    task = recorder.task
    sdlbfgs.minimize(
        recorder.loss, task.weights, task.size, task.passes, seed, callback=lambda _: recorder.record_if_due()
    )


CONTENDERS = {
    "auto": ("sdlbfgs_auto", auto),
    "adam": ("Adam, tuned", adam),
    "soap": ("SOAP, tuned", soap),
    "default_adam": ("Adam, defaults", default_adam),
    "lbfgs": ("Full-batch L-BFGS", lbfgs),
    "sdlbfgs_vr": ("SdLBFGS-VR, tuned", sdlbfgs_vr),
}
