"""Measures one row of metrics. Nothing here counts in `sfo` or `seconds`, or changes what training does next."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from torch import Tensor

from sdlbfgs.data.files.regression import r_squared
from sdlbfgs.data.workers import seed_numpy_and_python
from sdlbfgs.errors import UserError, reason_and_place
from sdlbfgs.models.custom import CustomModel
from sdlbfgs.notices import say
from sdlbfgs.optim.core.side_effects import own_random_numbers
from sdlbfgs.run_folder.columns import Row
from sdlbfgs.training.evaluation.held_out_steps import by_validation_step
from sdlbfgs.training.evaluation.sums import Sums
from sdlbfgs.training.loop import internals
from sdlbfgs.training.loop.course import Course


def check_model(course: Course) -> None:
    """Tries the user's model on a few examples, so that one which does not suit the data is refused before any work."""
    module = course.module
    dataset = course.problem.dataset
    if "_target_" not in course.config.model or course.config.is_own or "train" not in course.evaluated:
        return
    try:
        with _on_training_rows(course):
            pieces = course.train.first_pieces(course.method.batch_size if module.automatic_optimization else 2)
            if isinstance(module, CustomModel) and pieces:
                module.check_outputs(pieces[0].batch, len(dataset.classes or ()))
            course.evaluator.observe_losses(pieces, lambda *_: None)
    except UserError:
        raise
    except Exception as error:
        shape = dataset.preprocessing.shape
        inputs = f"inputs of shape {shape}" if shape else "the first examples"
        raise UserError(
            f"The model and its loss fail on {inputs} ({reason_and_place(error)}). "
            "Change the model's config to suit the data."
        ) from error


def evaluate(course: Course, is_whole: bool = True) -> Row:
    """Returns our columns for the module's present weights.

    A row that is not whole takes the steps' mean loss for the objective, and leaves out the test rows.
    """
    negative_curvature, damped = course.main.pair_counts()
    row = {
        "step": course.meter.step,
        "sfo": course.meter.sfo,
        "seconds": course.meter.seconds,
        "train_loss": course.mean_loss(),
        **dict.fromkeys(("train_sng", "test_sng", "test_accuracy", "test_loss"), math.nan),
        "negative_curvature": negative_curvature,
        "damped": damped,
    }
    if course.problem.dataset.val:
        row |= {"val_loss": math.nan, "val_accuracy": math.nan}
    course.has_loss = False
    for part in [name for name in course.evaluated if is_whole or name == "val"]:
        for buffer in course.module.buffers():  # each rank has its own running statistics, and the first's are saved
            course.objective.ranks.take_first(buffer)
        with _unless_it_fails(course, part):
            row |= {"train": _train_columns, "val": _val_columns, "test": _test_columns}[part](course)
    if (step_size := course.step_size()) is not None:
        row["step_size"] = step_size
    return row | course.diagnostics.columns(course.main.optimizer)


def _train_columns(course: Course) -> Row:
    objective = course.evaluator
    with _on_training_rows(course):
        loss = objective.compute(objective.apart(course.evaluated["train"].everything()))
        gradient_norm = _squared_gradient_norm(objective.weights)
    course.has_loss = loss is not None or objective.has_dropped_a_piece
    return {"train_loss": math.nan if loss is None else float(loss), "train_sng": gradient_norm}


def _val_columns(course: Course) -> Row:
    objective = course.evaluator
    sums = Sums()
    with _on_held_out_rows(course):
        objective.observe_losses(
            objective.apart(course.evaluated["val"].everything()), partial(sums.add, course.module)
        )
    sums = sums.over_ranks(objective.ranks)
    return {"val_loss": sums.mean_loss, "val_accuracy": sums.accuracy}


def _test_columns(course: Course) -> Row:
    objective = course.evaluator
    dataset = course.problem.dataset
    sums = Sums()
    with _on_held_out_rows(course):
        pieces = objective.apart(course.evaluated["test"].everything())
        if course.problem.tests_by_validation_step:
            loss, accuracy = by_validation_step(course.module, pieces, objective.quiet, objective.ranks)
            return {"test_loss": loss, "test_accuracy": accuracy}
        objective.compute(pieces, partial(sums.add, course.module))
        row = {"test_sng": _squared_gradient_norm(objective.weights)}
    sums = sums.over_ranks(objective.ranks)
    row |= {"test_loss": sums.mean_loss, "test_accuracy": sums.accuracy}
    if scale := dataset.preprocessing.target_scale:
        row["test_rmse"] = scale.spread * math.sqrt(sums.squared_error / sums.count)
        row["test_r2"] = r_squared(sums.squared_error, sums.target, sums.squared_target, int(sums.count))
    if dataset.equation:
        row["test_error"] = math.sqrt(sums.squared_error / sums.squared_target)
    return row


@contextmanager
def _on_training_rows(course: Course) -> Iterator[None]:
    """A `training_step` runs as it does in training, with the same random numbers in each evaluation."""
    module = course.module
    if not module.automatic_optimization:
        with _on_held_out_rows(course):
            yield
        return
    with (
        internals.in_stage(module.trainer, "training"),
        course.evaluator.evaluating(course.training_modes or {}),
        own_random_numbers(module.device, 0),
    ):
        seed_numpy_and_python(0)
        yield


@contextmanager
def _on_held_out_rows(course: Course) -> Iterator[None]:
    """Tells the user's hooks that this is no training, so that those which augment a batch leave it as it is."""
    with internals.in_stage(course.module.trainer, "validating"), course.evaluator.evaluating():
        yield


@contextmanager
def _unless_it_fails(course: Course, part: str) -> Iterator[None]:
    """Leaves a part's columns empty, and says so, if the user's steps fail on a call that Lightning never makes."""
    may_fail = course.problem.has_own_hooks and (course.config.is_own or part != "train")
    try:
        yield
    except Exception as error:
        if (
            not may_fail
            or course.objective.ranks.size > 1
            or (isinstance(error, UserError) and not course.config.is_own)
        ):
            raise
        del course.evaluated[part]
        remedy = {
            "train": "train_loss is the steps' mean loss",
            "val": "add a validation_step",
            "test": "add a test_step",
        }
        say(f"Note: the module cannot measure the {part} rows ({reason_and_place(error)}), so {remedy[part]}.")


def _squared_gradient_norm(weights: list[Tensor]) -> float:
    """Returns the squared norm of the weights' gradient, or NaN if they have none."""
    gradients = [weight.grad for weight in weights if weight.grad is not None]
    return sum(gradient.cpu().double().square().sum().item() for gradient in gradients) if gradients else math.nan
