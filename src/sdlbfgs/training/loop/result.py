"""What `result.json` says of a run that has ended."""

import shlex
from typing import Any

from sdlbfgs.optim.optimizers import SdBFGS, SdLBFGS, SdLBFGSVR
from sdlbfgs.run_folder.columns import Row, for_result
from sdlbfgs.training.loop.build import sample_note
from sdlbfgs.training.loop.course import Course
from sdlbfgs.training.loop.divergence import explain_rise, has_run_away, rise_of
from sdlbfgs.training.loop.evaluation import uselessness
from sdlbfgs.training.storage.job import Job


def describe_result(job: Job, course: Course, status: str, rows: list[Row]) -> dict[str, Any]:
    """Returns the result of a run whose loop ended with this status. One that finished may still have run away."""
    dataset, row = course.problem.dataset, rows[-1]
    rise = explain_rise(job, rows, course.diagnostics.diagnosis, is_finite=status != "diverged")
    if status == "finished" and has_run_away(rows):
        status = "diverged"
    if status == "interrupted":
        message = f"Go on with: {job.folder.resume_command()}"
    elif status == "diverged":
        message = rise
    else:
        message = course.stop_reason if course.is_over else _stopping_callback(course.module.trainer)
        message += course.answer_note
    message = f"{message} {course.main.remark}".strip() if status == "finished" else message
    result = {"status": status, **for_result(row), "dataset": dataset.title, "message": message}
    result["code_version"] = course.problem.code_version
    result["data_version"] = course.problem.data_version
    if job.arguments is not None:
        result["command"] = shlex.join(["sdlbfgs-train", *job.arguments])
    if isinstance(course.main.optimizer, SdLBFGS | SdLBFGSVR | SdBFGS):
        result["pairs"] = course.main.taken
    if note := sample_note(dataset):
        result["evaluated_on"] = note
    if status == "finished" and (warning := rise if rise_of(rows) > 1 else uselessness(dataset, row)):
        result["warning"] = warning
    return result


def _stopping_callback(trainer: Any) -> str:
    for callback in trainer.early_stopping_callbacks:
        if reason := getattr(callback, "stopping_reason_message", None):
            return f"It stopped early. {reason.removesuffix(' Signaling Trainer to stop.')}"
    return "A callback or the module stopped it."
