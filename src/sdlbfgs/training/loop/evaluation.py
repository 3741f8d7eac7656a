"""One row of metrics. Nothing here counts in `sfo` or `seconds`, or changes what training does next."""

import math
from dataclasses import astuple, dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchmetrics.functional.classification import multiclass_stat_scores

from sdlbfgs.data.batches import Batch
from sdlbfgs.data.dataset import Dataset
from sdlbfgs.data.files.regression import r_squared
from sdlbfgs.models.base import Problem
from sdlbfgs.run_folder import Row


@dataclass
class _Sums:
    """Over some examples. Where they have no classes, or no numbers to fit, those sums are NaN."""

    loss: float = 0.0
    correct: float = 0.0
    labels: float = 0.0
    squared_error: float = 0.0
    target: float = 0.0
    squared_target: float = 0.0

    def add(self, problem: Problem, batch: Batch, loss: float, outputs: Any) -> None:
        self.loss += loss * batch.size
        if pair := problem.predicted_and_true(batch, outputs):
            predicted, true = (each[pair[1] >= 0] for each in pair)  # padding has the label -100
            self.labels += len(true)
            self.correct += int(multiclass_stat_scores(predicted, true.long(), 2, "micro", validate_args=False)[0])
        targets = batch.targets
        if (
            isinstance(outputs, Tensor)
            and isinstance(targets, Tensor)
            and outputs.numel() == batch.size == targets.numel()
        ):
            targets = targets.flatten().double()
            self.squared_error += (outputs.flatten() - targets).square().sum().item()
            self.target += targets.sum().item()
            self.squared_target += targets.square().sum().item()
        else:
            self.squared_error = math.nan

    def over_ranks(self, problem: Problem) -> "_Sums":
        return _Sums(*map(sum, zip(*problem.ranks.gather(astuple(self)), strict=True)))

    @property
    def accuracy(self) -> float:
        return self.correct / self.labels if self.labels else math.nan


def evaluate(problem: Problem, pair_counts: tuple[int, int]) -> Row:
    for buffer in problem.buffers():  # each rank has its own running statistics, and the first rank's are saved
        problem.ranks.take_first(buffer)
    with problem.evaluating():
        examples = problem.evaluated["train"]
        train_loss, train_sng = problem.objective(problem.chunks(examples), len(examples)), _sng(problem)
        test, count = _Sums(), len(examples := problem.evaluated["test"])
        problem.objective(problem.chunks(examples), count, partial(test.add, problem))
        test, test_sng = test.over_ranks(problem), _sng(problem)
        val = _validate(problem) if "val" in problem.evaluated else None
    row = {
        "step": problem.meter.step,
        "sfo": problem.meter.sfo,
        "seconds": problem.meter.seconds,
        "train_loss": train_loss,
        "train_sng": train_sng,
        "test_sng": test_sng,
        "test_accuracy": test.accuracy,
        "negative_curvature": pair_counts[0],
        "damped": pair_counts[1],
    }
    if scale := problem.dataset.preprocessing.target_scale:
        row["test_rmse"] = scale.spread * math.sqrt(test.squared_error / count)
        row["test_r2"] = r_squared(test.squared_error, test.target, test.squared_target, count)
    row["test_loss"] = test.loss / count
    if val:
        row |= {"val_loss": val.loss / len(problem.evaluated["val"]), "val_accuracy": val.accuracy}
    if problem.dataset.equation:
        row["test_error"] = math.sqrt(test.squared_error / test.squared_target)
    return row


def sample_note(dataset: Dataset) -> str | None:
    names = {"train": "training", "val": "validation", "test": "test"}
    most = dataset.evaluation_size or math.inf
    parts = [
        f"{most:,} of the {part.size:,} {names[k]} examples" for k, part in dataset.parts.items() if part.size > most
    ]
    return f"The metrics are of a fixed sample: {', '.join(parts)} (or set evaluation_size)." if parts else None


def uselessness(dataset: Dataset, row: Row) -> str | None:
    """A warning, if a constant answer from the training rows does as well on the test rows."""
    train, test = dataset.train.targets, dataset.test.targets
    if train is None or test is None:
        return None
    if dataset.classes and row["test_accuracy"] <= (share := np.mean(test == np.bincount(train.ravel()).argmax())):
        constant = f"always giving the majority class, which gets {share:.2%}"
    elif (scale := dataset.preprocessing.target_scale) and row["test_rmse"] >= 0.995 * (
        error := scale.spread * math.sqrt(np.mean(test**2))
    ):
        constant = f"always giving the mean, whose error is {error:.6g}"
    else:
        return None
    return f"The model does no better than {constant}. Check the data, or try a larger budget or another optimizer."


def _validate(problem: Problem) -> _Sums:
    sums = _Sums()
    for batch in problem.chunks(problem.evaluated["val"]):
        with torch.enable_grad():  # a loss may hold derivatives
            loss, outputs = problem.loss_on(batch)
        sums.add(problem, batch, loss.item(), outputs)
    return sums.over_ranks(problem)


def _sng(problem: Problem) -> float:
    return problem.flat_gradient.cpu().double().square().sum().item()
