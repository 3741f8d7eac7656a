"""One row of metrics. Nothing here counts in `sfo` or `seconds`, or changes what training does next."""

import math

import torch
from torch import Tensor
from torchmetrics.functional.classification import multiclass_stat_scores

from sdlbfgs.data.batches import ResidentExamples
from sdlbfgs.models.base import Problem
from sdlbfgs.run_folder import Row


def evaluate(problem: Problem, pair_counts: tuple[int, int]) -> Row:
    for buffer in problem.buffers():  # each rank has its own running statistics, and the first rank's are saved
        problem.team.take_first(buffer)
    with problem.evaluating():
        train_loss, train_sng, _ = _measure(problem, problem.train_examples, classify=False)
        _, test_sng, test_accuracy = _measure(problem, problem.test_examples, problem.dataset.classes is not None)
    return {
        "step": problem.meter.step,
        "sfo": problem.meter.sfo,
        "seconds": problem.meter.seconds,
        "train_loss": train_loss,
        "train_sng": train_sng,
        "test_sng": test_sng,
        "test_accuracy": test_accuracy,
        "negative_curvature": pair_counts[0],
        "damped": pair_counts[1],
    }


def _measure(problem: Problem, examples: ResidentExamples, classify: bool) -> tuple[float, float, float]:
    """The objective, the squared norm of its gradient, and the accuracy."""
    correct = 0

    def count_correct(outputs: Tensor, targets: Tensor) -> None:
        nonlocal correct
        classes = len(problem.dataset.classes or ())
        scores = multiclass_stat_scores(problem.classify(outputs), targets, classes, "micro", validate_args=False)
        correct += int(scores[0])

    value = problem.objective(problem.chunks(examples), len(examples), count_correct if classify else None)
    sng = problem.flat_gradient.cpu().double().square().sum().item()
    correct = int(problem.team.add_up(torch.tensor(correct, device=problem.device)))
    return value, sng, correct / len(examples) if classify else math.nan
