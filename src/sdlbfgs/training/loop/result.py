"""What `result.json` says of a run that has ended."""

from typing import Any

from sdlbfgs.run_folder import Row, for_result
from sdlbfgs.training.config.schema import Config
from sdlbfgs.training.loop.build import sample_note
from sdlbfgs.training.loop.course import Course
from sdlbfgs.training.loop.evaluation import uselessness
from sdlbfgs.training.storage.job import Job


def describe_result(job: Job, course: Course, status: str, row: Row) -> dict[str, Any]:
    dataset = course.problem.dataset
    if status == "interrupted":
        message = f"Go on with: {job.folder.resume_command()}"
    elif status == "diverged":
        message = _divergence_hint(job.config)
    else:
        message = course.stop_reason if course.is_over else _stopping_callback(course.module.trainer)
    result = {"status": status, **for_result(row), "dataset": dataset.title, "message": message + course.answer_note}
    result["code_version"] = course.problem.code_version
    if note := sample_note(dataset):
        result["evaluated_on"] = note
    if status == "finished" and (warning := uselessness(dataset, row)):
        result["warning"] = warning
    return result


def _stopping_callback(trainer: Any) -> str:
    for callback in trainer.early_stopping_callbacks:
        if reason := getattr(callback, "stopping_reason_message", None):
            return f"It stopped early. {reason.removesuffix(' Signaling Trainer to stop.')}"
    return "A callback or the module stopped it."


def _divergence_hint(config: Config) -> str:
    raise_delta = ", a larger optimizer.delta" if "delta" in config.optimizer else ""
    return f"The objective stopped being finite. Try a smaller optimizer.lr{raise_delta} or a larger batch_size."
