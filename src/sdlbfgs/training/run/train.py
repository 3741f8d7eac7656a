"""Makes one run, or one rank of it, from its config to its finished folder."""

from contextlib import ExitStack, suppress
from typing import Any

import torch

from sdlbfgs.errors import UserError
from sdlbfgs.run_folder.columns import Row
from sdlbfgs.run_folder.folder import RUN
from sdlbfgs.training.loop.trainer import quiet_lightning
from sdlbfgs.training.run.build import build_problem
from sdlbfgs.training.run.coordinator import Coordinator
from sdlbfgs.training.run.peak_memory import reset_peak_memory
from sdlbfgs.training.storage.checkpoint import load_checkpoint
from sdlbfgs.training.storage.code_version import imports_package
from sdlbfgs.training.storage.job import Job
from sdlbfgs.training.storage.tracking import Tracker


def train(job: Job) -> dict[str, Any]:
    """Makes the run, and returns the contents of `result.json`."""
    reset_peak_memory()
    checkpoint = load_checkpoint(job.checkpoint) if job.checkpoint else None
    with ExitStack() as cleanup, quiet_lightning():
        cleanup.callback(torch.set_num_threads, torch.get_num_threads())
        torch.set_num_threads(job.config.threads)
        tracker = Tracker(job)
        result: dict[str, Any] = {"status": "failed"}
        rows: list[Row] = []
        cleanup.callback(lambda: tracker.finish(result, rows))
        if imports_package(job.config, "wandb"):
            _ = tracker.run  # before the user's code asks for `wandb.run`
        problem = build_problem(job.config, checkpoint[RUN]["data"] if checkpoint else None)
        cleanup.callback(problem.dataset.close)
        # Saturated sigmoids make denormals, which slow a step threefold.
        torch.set_flush_denormal(not job.config.is_own)
        cleanup.callback(torch.set_flush_denormal, False)
        coordinator = Coordinator(job, problem, checkpoint, tracker, cleanup)
        rows = coordinator.evaluations.rows
        del checkpoint  # it is as large as the method's state, and the run frees it
        try:
            result = coordinator.conclude(coordinator.fit())
        except Exception as error:
            result["message"] = str(error) or type(error).__name__
            if coordinator.evaluations.writer:
                with suppress(UserError):
                    job.folder.write_failure(result["message"])
            raise
        return result
