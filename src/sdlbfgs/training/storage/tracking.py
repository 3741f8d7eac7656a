"""Logs a run to W&B through Lightning's `WandbLogger`. `metrics.csv` is the record, and W&B gets a copy."""

import os
import secrets
from types import ModuleType
from typing import Any

from sdlbfgs.errors import UserError
from sdlbfgs.run_folder.configs import fingerprint, flatten
from sdlbfgs.training.storage.job import Job, is_first_process


def wandb_logger(lightning: ModuleType, job: Job) -> Any:
    """Returns the job's `WandbLogger`. `lightning` is the package that the trainer comes from."""
    logger_class = type("WandbLogger", (LateStart, lightning.loggers.WandbLogger), {"job": job})
    return logger_class(name=_run_name(job), save_dir=job.folder.path, project=job.config.wandb.project)


class LateStart:
    """Starts a `WandbLogger`'s run at its first use, with all curves against `sfo`.

    W&B takes seconds to start, so offline the first row waits for a trained one.
    """

    job: Job
    _experiment: Any
    _waiting: tuple[tuple[dict[str, Any], int | None], ...] = ()

    @property
    def _base_logger(self) -> Any:
        """Returns `super()`, untyped, since `WandbLogger` becomes a base class only in `wandb_logger`."""
        return super()

    @property
    def experiment(self) -> Any:
        if self._experiment is None and is_first_process():
            self._experiment = _start(self.job)
        return self._base_logger.experiment

    def log_metrics(self, metrics: dict[str, Any], step: int | None = None) -> None:
        if self.job.config.wandb.mode != "disabled":
            self._waiting += ((metrics, step),)
            if metrics.get("sfo") or self._experiment is not None:
                self._send()

    def finish(self, exit_code: int) -> None:
        """Ends the run, which Lightning never does, so that the next job of a sweep does not join it."""
        if not exit_code:
            self._send()
        if self._experiment is not None:
            self._experiment.finish(exit_code)

    def _send(self) -> None:
        waiting = self._waiting
        self._waiting = ()
        for metrics, step in waiting:
            self._base_logger.log_metrics(metrics, step)


def _run_name(job: Job) -> str:
    return job.config.name or job.folder.path.name


def _start(job: Job) -> Any:
    """Starts the job's W&B run, and returns it."""
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    os.environ.setdefault("WANDB_SILENT", "true")
    import wandb

    config = job.config
    values = config.model_dump(mode="json")
    values["fingerprint"] = fingerprint(values)  # by which a report finds the run
    for_filters = {key.replace(".", "_"): value for key, value in flatten(values).items()}
    settings = wandb.Settings(
        console="off", disable_git=True, x_disable_stats=True, x_disable_meta=True, x_save_requirements=False
    )
    try:
        run = wandb.init(
            mode=config.wandb.mode,
            project=config.wandb.project,
            entity=config.wandb.entity,
            name=_run_name(job),
            group=job.group,
            id=secrets.token_hex(4) if job.group else None,  # or all jobs of a sweep would share WANDB_RUN_ID
            tags=config.wandb.tags or None,
            notes=config.wandb.notes,
            dir=job.folder.path,
            config=values | for_filters,
            settings=settings,
            reinit="create_new",
        )
    except wandb.Error as error:
        reason = " ".join(str(error).split())
        online = config.wandb.mode == "online"
        remedy = "Run `wandb login`, or set wandb.mode=offline." if online else "Mend that, or set wandb.mode=disabled."
        raise UserError(f"W&B did not start: {reason} {remedy}") from error
    run.define_metric("sfo")
    run.define_metric("*", step_metric="sfo")
    return run
