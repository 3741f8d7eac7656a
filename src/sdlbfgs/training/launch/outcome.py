"""Runs one job of a sweep, and tells the sweeper how it ended."""

import gc
import math
import os
import time
import traceback
from contextlib import suppress
from pathlib import Path
from typing import Any

from sdlbfgs import notices
from sdlbfgs.errors import UserError
from sdlbfgs.run_folder.columns import is_maximized, result_key
from sdlbfgs.run_folder.configs import fingerprint
from sdlbfgs.run_folder.folder import FolderInUse, RunFolder
from sdlbfgs.training.config.cluster import is_first_process
from sdlbfgs.training.config.mistakes import one_line
from sdlbfgs.training.config.schema import Config, Tune, parse_config
from sdlbfgs.training.launch.ranks import run_job
from sdlbfgs.training.loop.signals import find_requeue_signal, is_timeout
from sdlbfgs.training.storage.job import Job
from sdlbfgs.training.storage.wandb_labels import group_of

ENDED = ("finished", "diverged")
_SECONDS_OF_A_LARGE_JOB = 0.5  # a shorter one has loaded too little to be worth a collection


class Outcome(float):
    """Says how a job ended. It is a number, as Hydra's sweepers expect.

    That number is the run's `tune.metric`, or the worst possible value if the run did not finish.
    """

    status: str
    message: str
    summary: str  # for the sweep's progress
    name = ""  # of its folder
    is_reused = False

    @classmethod
    def of(cls, result: dict[str, Any], tune: dict[str, Any]) -> "Outcome":
        """Returns the outcome of a run, from its result and its config's `tune` section."""
        value = result.get(result_key(tune["metric"])) if result["status"] == "finished" else None
        worst = -math.inf if is_maximized(tune["metric"], tune["mode"]) else math.inf
        outcome = cls(value if value is not None and math.isfinite(value) else worst)
        outcome.status = result["status"]
        outcome.message = result.get("message", "")
        outcome.summary = f"{outcome.status}, {_figure(result, tune['metric']) or outcome.message}"
        return outcome


def run_sweep_job(values: dict[str, Any], folder: RunFolder, sweep_dir: Path, arguments: list[str]) -> Outcome:
    """Makes, resumes or reuses one run of a sweep. Whatever goes wrong is recorded, so that the other jobs go on."""
    began = time.monotonic()
    with notices.each_once(sweep_dir):
        outcome = _outcome(values, folder, sweep_dir, arguments)
    if time.monotonic() - began > _SECONDS_OF_A_LARGE_JOB:
        gc.collect()  # or Lightning's reference cycles would keep this job's data in memory for many more jobs
    outcome.name = os.path.relpath(folder.path, sweep_dir)
    return outcome


def _outcome(values: dict[str, Any], folder: RunFolder, sweep_dir: Path, arguments: list[str]) -> Outcome:
    tune = values["tune"]
    is_first = True
    try:
        config = parse_config(values)
        is_first = is_first_process(config.trainer.devices, config.trainer.num_nodes)
        values = config.model_dump(mode="json")
        if folder.holds_a_run() and fingerprint(folder.read_config()) != fingerprint(values):
            message = "It holds a run with another config. Choose another hydra.sweep.dir."
            return Outcome.of({"status": "failed", "message": message}, tune)
        result = folder.read_result()
        if result["status"] in ENDED:
            return _reused(result, config, folder)
        group = group_of(sweep_dir, config.sweep.name)
        checkpoint = folder.checkpoint_file if folder.checkpoint_file.exists() else None
        signal = find_requeue_signal()
        job = Job(config, folder, group, checkpoint, continues=True, requeue_signal=signal, arguments=arguments)
        result = run_job(job)
        if result["status"] == "interrupted":
            raise KeyboardInterrupt(f"Interrupted. To go on, repeat the command with hydra.sweep.dir={sweep_dir}")
    except FolderInUse as error:
        result = {"status": "busy", "message": str(error)}
    except Exception as error:
        if is_timeout(error):
            return Outcome.of({"status": "interrupted", "message": "It ran out of time."}, tune)
        expected = isinstance(error, UserError)
        message = one_line(error) if expected else f"{type(error).__name__}: {one_line(error)}"
        result = {"status": "failed", "message": message}
        if is_first:
            _record_failure(folder, values, message, {} if expected else {"traceback": traceback.format_exc()})
    return Outcome.of(result, tune)


def _record_failure(folder: RunFolder, values: dict[str, Any], message: str, details: dict[str, str]) -> None:
    """Writes why the job failed, unless another process is making the same run or has made it meanwhile."""
    with suppress(UserError), folder.locked():
        if folder.read_result()["status"] in ENDED:
            return
        if not folder.checkpoint_file.exists():
            folder.write_config(values)
        folder.write_failure(message, **details)


def _figure(result: dict[str, Any], metric: str) -> str | None:
    """Returns the value at which a run ended, with its warning in short, or None if it did not end."""
    if result["status"] not in ENDED:
        return None
    value = result.get(result_key(metric))
    figure = f"{'objective' if metric == 'train_loss' else metric} {math.nan if value is None else value:.6g}"
    if "warning" not in result:
        return figure
    return (
        f"{figure}, {'no better than a constant' if result['warning'].startswith('The model') else 'above its start'}"
    )


def _reused(result: dict[str, Any], config: Config, folder: RunFolder) -> Outcome:
    """Returns the outcome of a run that ended earlier."""
    saved = folder.read_config()
    tune = config.tune.model_dump()
    if Tune().model_dump() | saved.get("tune", {}) != tune:
        folder.write_config(saved | {"tune": tune})  # the report ranks by what the folder says
    outcome = Outcome.of(result, tune)
    outcome.is_reused = True
    outcome.summary = f"{result['status']} before"
    return outcome
