"""Puts together what `result.json` says of a run that has ended."""

import math
import os
import shlex
from typing import Any

import numpy as np

from sdlbfgs.data.dataset import Dataset
from sdlbfgs.optim.optimizers import SdBFGS, SdLBFGS, SdLBFGSVR
from sdlbfgs.run_folder.columns import Row, answer_row, for_result
from sdlbfgs.training.evaluation.best import Best
from sdlbfgs.training.loop.course import Course
from sdlbfgs.training.run.divergence import explain_rise, has_run_away, rise_of
from sdlbfgs.training.run.introduction import sample_note
from sdlbfgs.training.run.peak_memory import peak_megabytes
from sdlbfgs.training.storage.job import Job


def describe_result(
    job: Job, course: Course, status: str, rows: list[Row], reason: str, best: Best | None
) -> dict[str, Any]:
    """Returns the result of a run whose loop ended with this status. One that finished may still have run away."""
    dataset = course.problem.dataset
    row = answer_row(rows, best.step if best else None)
    explanation = explain_rise(
        job, rows, course.diagnostics.diagnosis, is_finite=status != "diverged" or has_run_away(rows)
    )
    skipped = course.bad_steps.skipped
    if status == "finished" and not course.config.is_own and 2 * skipped > row["step"]:
        status = "diverged"
        explanation = explain_rise(job, rows, course.diagnostics.diagnosis, is_finite=False)
    if status == "finished" and has_run_away(rows):
        status = "diverged"
    if status == "interrupted":
        message = f"Go on with: {job.folder.resume_command()}"
    elif status == "diverged":
        message = explanation
    else:
        message = f"{reason}{course.answer_note} {course.main.remark}".strip()
        if best:
            message += f" The answer is the best evaluation, at step {best.step:,}."
        if skipped:
            message += f" Steps that met NaN or infinity and were skipped: {skipped:,}."
    result = {"status": status, **for_result(row), "dataset": dataset.title, "message": message}
    if best:
        result |= {"best_step": best.step, "best_checkpoint": os.path.relpath(best.file, job.folder.path.resolve())}
    result["peak_memory_mb"] = peak_megabytes(course.clock.device)
    result["code_version"] = course.problem.code_version
    result["data_version"] = course.problem.data_version
    if job.arguments is not None:
        result["command"] = shlex.join(["sdlbfgs-train", *job.arguments])
    if isinstance(course.main.optimizer, SdLBFGS | SdLBFGSVR | SdBFGS):
        result["pairs"] = course.main.taken
    note = sample_note(course.problem)
    if note:
        result["evaluated_on"] = note
    if status == "finished":
        warning = explanation if rise_of(rows) > 1 else _uselessness(dataset, row)
        if warning:
            result["warning"] = warning
    return result


def _uselessness(dataset: Dataset, row: Row) -> str | None:
    """Returns a warning if the model does no better on the test rows than a constant answer."""
    constant = _constant_as_good(dataset, row)
    if constant is None:
        return None
    return f"The model does no better than {constant}. Check the data, or try a larger budget or another optimizer."


def _constant_as_good(dataset: Dataset, row: Row) -> str | None:
    """Describes the training rows' constant answer, if that does as well as the model on the test rows."""
    train = dataset.train.targets
    test = None if dataset.test is None else dataset.test.targets
    if train is None or test is None:
        return None
    if dataset.classes:
        majority = np.bincount(train.ravel()).argmax()
        accuracy = np.mean(test == majority)
        if row["test_accuracy"] <= accuracy:
            return f"always giving the majority class, which gets {accuracy:.2%}"
    scale = dataset.preprocessing.target_scale
    if scale:
        error = scale.spread * math.sqrt(np.mean(test**2))  # the targets are standardized, so their mean is 0
        if row["test_rmse"] >= 0.995 * error:
            return f"always giving the mean, whose error is {error:.6g}"
    return None


def stop_reason(course: Course) -> str:
    """Returns why a run that has finished took no further step."""
    if course.is_over:
        return course.method.stop_reason
    for callback in course.module.trainer.early_stopping_callbacks:
        reason = getattr(callback, "stopping_reason_message", None)
        if reason:
            return f"It stopped early. {reason.removesuffix(' Signaling Trainer to stop.')}"
    return "A callback or the module stopped it."
