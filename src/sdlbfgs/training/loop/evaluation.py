"""One row of metrics. Nothing here counts in `sfo` or `seconds`, or changes what training does next."""

import math
from collections.abc import Callable

import numpy as np
from torch import Tensor
from torchmetrics.functional.classification import multiclass_stat_scores

from sdlbfgs.data.batches import ResidentExamples
from sdlbfgs.data.dataset import Dataset
from sdlbfgs.models.base import Problem
from sdlbfgs.run_folder import Row

Score = Callable[[Problem, Tensor, Tensor], float]  # the sum over a batch, from its outputs and targets


def evaluate(problem: Problem, pair_counts: tuple[int, int]) -> Row:
    for buffer in problem.buffers():  # each rank has its own running statistics, and the first rank's are saved
        problem.team.take_first(buffer)
    with problem.evaluating():
        train_loss, train_sng, _ = _measure(problem, problem.train_examples, None)
        amounts = problem.dataset.preprocessing.amounts
        score = _correct if problem.dataset.classes else _squared_error if amounts else None
        _, test_sng, mean_score = _measure(problem, problem.test_examples, score)
    regression = {}
    if amounts:
        variance = float(problem.dataset.test.targets.var())
        r2 = 1 - mean_score / variance if variance else math.nan
        regression = {"test_rmse": amounts.spread * math.sqrt(mean_score), "test_r2": r2}
    return {
        "step": problem.meter.step,
        "sfo": problem.meter.sfo,
        "seconds": problem.meter.seconds,
        "train_loss": train_loss,
        "train_sng": train_sng,
        "test_sng": test_sng,
        "test_accuracy": math.nan if amounts else mean_score,
        "negative_curvature": pair_counts[0],
        "damped": pair_counts[1],
        **regression,
    }


def uselessness(dataset: Dataset, row: Row) -> str | None:
    """A warning, if a constant answer from the training rows does as well on the test rows."""
    train, test = dataset.train.targets, dataset.test.targets
    if dataset.classes and row["test_accuracy"] <= (share := np.mean(test == np.bincount(train).argmax())):
        constant = f"always giving the majority class, which gets {share:.2%}"
    elif (amounts := dataset.preprocessing.amounts) and row["test_rmse"] >= 0.995 * (
        error := amounts.spread * math.sqrt(np.mean(test**2))
    ):
        constant = f"always giving the mean, whose error is {error:.6g}"
    else:
        return None
    return f"The model does no better than {constant}. Check the data, or try a larger budget or another optimizer."


def _measure(problem: Problem, examples: ResidentExamples, score: Score | None) -> tuple[float, float, float]:
    """The objective, the squared norm of its gradient, and the mean score."""
    total = 0.0

    def add(outputs: Tensor, targets: Tensor) -> None:
        nonlocal total
        if score:
            total += score(problem, outputs, targets)

    value = problem.objective(problem.chunks(examples), len(examples), add)
    sng = problem.flat_gradient.cpu().double().square().sum().item()
    return value, sng, sum(problem.team.gather(total)) / len(examples) if score else math.nan


def _correct(problem: Problem, outputs: Tensor, targets: Tensor) -> float:
    classes = len(problem.dataset.classes or ())
    return int(multiclass_stat_scores(problem.classify(outputs), targets, classes, "micro", validate_args=False)[0])


def _squared_error(problem: Problem, outputs: Tensor, targets: Tensor) -> float:
    """A model of the user's own may give more than the one number."""
    return (outputs.flatten() - targets).square().sum().item() if outputs.numel() == len(targets) else math.nan
