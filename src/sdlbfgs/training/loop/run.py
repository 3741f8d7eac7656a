"""One run, or one rank of it, from its config to its finished folder."""

import math
import warnings
from contextlib import ExitStack, suppress
from typing import Any

import torch

from sdlbfgs.errors import UserError
from sdlbfgs.models.base import Problem
from sdlbfgs.optim.core.oracle import NonFiniteWarning
from sdlbfgs.optim.core.watch import RAN_AWAY
from sdlbfgs.training.config.schema import Config
from sdlbfgs.training.loop.build import build_problem, introduction
from sdlbfgs.training.loop.evaluation import sample_note, uselessness
from sdlbfgs.training.loop.lightning import fit
from sdlbfgs.training.loop.monitor import Monitor, too_small_budget
from sdlbfgs.training.methods.plans import Diverged
from sdlbfgs.training.storage.checkpoint import load_checkpoint
from sdlbfgs.training.storage.job import Job, is_first_process


def train(job: Job) -> dict[str, Any]:
    """Returns the contents of `result.json`."""
    torch.set_num_threads(job.config.threads)
    checkpoint = load_checkpoint(job.checkpoint) if job.checkpoint else None
    problem = build_problem(job.config, checkpoint["data"] if checkpoint else None)
    if is_first_process() and (lines := introduction(problem)):
        print(*lines, sep="\n", flush=True)
    with ExitStack() as cleanup, warnings.catch_warnings():
        warnings.simplefilter("error", NonFiniteWarning)
        warnings.filterwarnings("ignore", RAN_AWAY)  # a run has its curves, and its own verdict
        torch.set_flush_denormal(True)  # saturated sigmoids make denormals, which slow a step threefold
        cleanup.callback(torch.set_flush_denormal, False)
        monitor = Monitor(problem, job, checkpoint, cleanup)
        del checkpoint  # it is as large as the method's state, and the monitor frees it
        try:
            return _conclude(job, problem, monitor, _fit(job, problem, monitor))
        except Exception as error:
            if monitor.writer:
                with suppress(UserError):
                    job.folder.write_failure(str(error) or type(error).__name__)
            raise


def _fit(job: Job, problem: Problem, monitor: Monitor) -> str:
    try:
        fit(problem, job.config, monitor)
    except (Diverged, NonFiniteWarning):
        return "diverged"
    if not problem.meter.step and problem.meter.wanted:  # a step of unknown cost was cut short
        raise too_small_budget(problem)
    return "interrupted" if monitor.interrupted else "finished"


def _conclude(job: Job, problem: Problem, monitor: Monitor, status: str) -> dict[str, Any]:
    """`result.json` comes last, so a run that has one has all its other files."""
    scheduled_rows, iterate = list(monitor.rows), None
    if status == "finished":
        iterate = {name: value.clone() for name, value in problem.state_dict().items()}
        monitor.plan.finish()
    monitor.record()
    row, message = monitor.rows[-1], monitor.plan.stop_reason
    if status == "interrupted":
        message = f"Go on with: {job.folder.resume_command()}"
    elif status == "diverged" or not math.isfinite(row["train_loss"]):
        status, message = "diverged", _divergence_hint(job.config)
    # The row of an interruption is dropped on resuming, so that the curve is that of a run left alone.
    monitor.save(scheduled_rows if status == "interrupted" else monitor.rows, iterate)
    result = {"status": status, **row, "dataset": problem.dataset.title, "message": message}
    result["code_version"] = monitor.code_version
    if note := sample_note(problem.dataset):
        result["evaluated_on"] = note
    if status == "finished" and (warning := uselessness(problem.dataset, row)):
        result["warning"] = warning
    if monitor.writer:
        from sdlbfgs.report.figures import save_run_curves  # matplotlib would delay the first step

        title = f"{job.config.optimizer['name']} on {problem.dataset.title}"
        save_run_curves(monitor.rows, title, job.folder.curves_file)
        job.folder.write_result(result)
    return result


def _divergence_hint(config: Config) -> str:
    raise_delta = ", a larger optimizer.delta" if "delta" in config.optimizer else ""
    return f"The objective stopped being finite. Try a smaller optimizer.lr{raise_delta} or a larger batch_size."
