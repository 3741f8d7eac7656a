"""Measures one row of metrics. Nothing here counts in `sfo` or `seconds`, or changes what training does next."""

import math
from dataclasses import astuple, dataclass
from functools import partial
from typing import Any

from torch import Tensor
from torchmetrics.functional.classification import multiclass_stat_scores

from sdlbfgs.data.files.regression import r_squared
from sdlbfgs.errors import UserError, reason_and_place
from sdlbfgs.lightning.examples import Piece
from sdlbfgs.lightning.process_group import ProcessGroup
from sdlbfgs.models.custom import CustomModel
from sdlbfgs.run_folder.columns import Row
from sdlbfgs.training.loop.course import Course
from sdlbfgs.training.loop.own_modules import ClassLosses


@dataclass
class _Sums:
    """Sums over some examples. Where they have no classes, or no numbers to fit, those sums give NaN."""

    count: float = 0.0
    loss: float = 0.0
    correct: float = 0.0
    labels: float = 0.0
    squared_error: float = 0.0
    target: float = 0.0
    squared_target: float = 0.0

    def add(self, module: Any, piece: Piece, loss: float, outputs: Any) -> None:
        """Adds a piece. For a loss that the user wrote, the `outputs` are the `ClassLosses` that watched it."""
        self.count += piece.size
        self.loss += loss * piece.size
        if isinstance(outputs, ClassLosses):
            classes = outputs.predicted_and_true()
            targets: Any = None
        else:
            classes = module._predicted_and_true(piece.batch, outputs)
            targets = piece.batch[1]
        if classes:
            self._add_classes(*classes)
        if _has_one_number_each(outputs, piece) and _has_one_number_each(targets, piece):
            self._add_errors(outputs, targets)
        else:
            self.squared_error = math.nan

    def _add_classes(self, predicted: Tensor, true: Tensor) -> None:
        is_counted = true.cpu() >= 0  # padding has a negative label
        predicted = predicted.cpu()[is_counted]
        true = true.cpu()[is_counted].long()
        # A micro average counts the matches, whatever number of classes it is told.
        matches, *_ = multiclass_stat_scores(predicted, true, num_classes=2, average="micro", validate_args=False)
        self.labels += len(true)
        self.correct += int(matches)

    def _add_errors(self, outputs: Tensor, targets: Tensor) -> None:
        targets = targets.flatten().cpu().double()  # on the CPU, since MPS has no float64
        self.squared_error += (outputs.detach().flatten().cpu() - targets).square().sum().item()
        self.target += targets.sum().item()
        self.squared_target += targets.square().sum().item()

    def over_ranks(self, ranks: ProcessGroup) -> "_Sums":
        """Returns the sums over all the ranks' examples."""
        of_each_rank = ranks.gather(astuple(self))
        return _Sums(*(sum(values) for values in zip(*of_each_rank, strict=True)))

    @property
    def mean_loss(self) -> float:
        return self.loss / self.count if self.count else math.nan

    @property
    def accuracy(self) -> float:
        return self.correct / self.labels if self.labels else math.nan


def check_model(course: Course) -> None:
    """Tries the user's model on two examples, so that one which does not suit the data is refused before any work."""
    module = course.module
    dataset = course.problem.dataset
    if "_target_" not in course.config.model:
        return
    (piece,) = course.train.pieces([course.train.first(2)])
    try:
        with course.evaluator.evaluating():
            if isinstance(module, CustomModel):
                module.check_outputs(piece.batch, len(dataset.classes or ()))
            course.evaluator.observe_losses([piece], lambda *_: None)
    except UserError:
        raise
    except Exception as error:
        shape = dataset.preprocessing.shape
        inputs = f"inputs of shape {shape}" if shape else "the first examples"
        raise UserError(
            f"The model and its loss fail on {inputs} ({reason_and_place(error)}). "
            "Change the model's config to suit the data."
        ) from error


def evaluate(course: Course) -> Row:
    """Returns our columns for the module's present weights."""
    module = course.module
    objective = course.evaluator
    parts = course.evaluated
    for buffer in module.buffers():  # each rank has its own running statistics, and the first rank's are saved
        objective.ranks.take_first(buffer)
    test = _Sums()
    val = _Sums()
    with objective.evaluating():
        train_loss = objective.compute(parts["train"].everything())
        train_sng = _squared_gradient_norm(objective.weights)
        objective.compute(parts["test"].everything(), partial(test.add, module))
        test_sng = _squared_gradient_norm(objective.weights)
        if "val" in parts:
            objective.observe_losses(parts["val"].everything(), partial(val.add, module))
    module.zero_grad()
    course.has_loss = train_loss is not None
    test = test.over_ranks(objective.ranks)
    negative_curvature, damped = course.main.pair_counts()
    row = {
        "step": course.meter.step,
        "sfo": course.meter.sfo,
        "seconds": course.meter.seconds,
        "train_loss": math.nan if train_loss is None else float(train_loss),
        "train_sng": train_sng,
        "test_sng": test_sng,
        "test_accuracy": test.accuracy,
        "negative_curvature": negative_curvature,
        "damped": damped,
    }
    dataset = course.problem.dataset
    scale = dataset.preprocessing.target_scale
    if scale:
        row["test_rmse"] = scale.spread * math.sqrt(test.squared_error / test.count)
        row["test_r2"] = r_squared(test.squared_error, test.target, test.squared_target, int(test.count))
    row["test_loss"] = test.mean_loss
    if "val" in parts:
        val = val.over_ranks(objective.ranks)
        row |= {"val_loss": val.mean_loss, "val_accuracy": val.accuracy}
    if dataset.equation:
        row["test_error"] = math.sqrt(test.squared_error / test.squared_target)
    return row | course.diagnostics.columns(course.main.optimizer)


def _has_one_number_each(values: Any, piece: Piece) -> bool:
    return isinstance(values, Tensor) and values.numel() == piece.size


def _squared_gradient_norm(weights: list[Tensor]) -> float:
    """Returns the squared norm of the weights' gradient, or NaN if they have none."""
    gradients = [weight.grad for weight in weights if weight.grad is not None]
    return sum(gradient.cpu().double().square().sum().item() for gradient in gradients) if gradients else math.nan
