"""Runs one job of a sweep, and tells the sweeper how it ended."""

import gc
import math
import os
import sys
import traceback
from contextlib import suppress
from pathlib import Path
from typing import Any

from sdlbfgs.errors import UserError
from sdlbfgs.run_folder.columns import is_maximized, result_key
from sdlbfgs.run_folder.configs import fingerprint
from sdlbfgs.run_folder.folder import FolderInUse, RunFolder
from sdlbfgs.training.config.mistakes import one_line
from sdlbfgs.training.config.schema import Config, Tune, parse_config
from sdlbfgs.training.launch.ranks import run_job
from sdlbfgs.training.loop.signals import find_requeue_signal
from sdlbfgs.training.storage.code_version import code_version, files_version
from sdlbfgs.training.storage.job import Job, is_first_process

ENDED = ("finished", "diverged")


class Outcome(float):
    """Says how a job ended. It is a number, as Hydra's sweepers expect.

    That number is the run's `tune.metric`, or the worst possible value if the run did not finish.
    """

    status: str
    message: str
    has_other_code = False  # whether it was reused from code that has changed since
    has_other_data = False  # whether it was reused from data files that have changed since

    @classmethod
    def of(cls, result: dict[str, Any], tune: dict[str, Any]) -> "Outcome":
        """Returns the outcome of a run, from its result and its config's `tune` section."""
        value = result.get(result_key(tune["metric"])) if result["status"] == "finished" else None
        worst = -math.inf if is_maximized(tune["metric"], tune["mode"]) else math.inf
        outcome = cls(value if value is not None and math.isfinite(value) else worst)
        outcome.status = result["status"]
        outcome.message = result.get("message", "")
        return outcome


def run_sweep_job(values: dict[str, Any], folder: RunFolder, sweep_dir: Path, arguments: list[str]) -> Outcome:
    """Makes, resumes or reuses one run of a sweep. Whatever goes wrong is recorded, so that the other jobs go on."""
    name = os.path.relpath(folder.path, sweep_dir)
    tune = values["tune"]
    try:
        config = parse_config(values)
        values = config.model_dump(mode="json")
        if folder.holds_a_run() and fingerprint(folder.read_config()) != fingerprint(values):
            message = "holds a run with another config. Choose another hydra.sweep.dir."
            print(f"{name}: {message}")
            return Outcome.of({"status": "failed", "message": message}, tune)
        result = folder.read_result()
        if result["status"] in ENDED:
            return _reused(result, config, folder, name)
        group = "/".join(filter(None, (sweep_dir.name, config.sweep.name)))
        checkpoint = folder.checkpoint_file if folder.checkpoint_file.exists() else None
        signal = find_requeue_signal()
        job = Job(config, folder, group, checkpoint, continues=True, requeue_signal=signal, arguments=arguments)
        result = run_job(job)
        shown = f"objective {result['train_loss']:.6g}" + _warning_in_short(result)
    except FolderInUse as error:
        shown = str(error)
        result = {"status": "busy", "message": shown}
    except Exception as error:
        expected = isinstance(error, UserError)
        shown = one_line(error) if expected else f"{type(error).__name__}: {one_line(error)}"
        result = {"status": "failed", "message": shown}
        if is_first_process():
            details = {} if expected else {"traceback": traceback.format_exc()}
            _record_failure(folder, values, shown, details)
    gc.collect()  # or Lightning's reference cycles would keep this job's data in memory for many more jobs
    print(f"{name}: {result['status']}, {shown}", flush=True)
    if result["status"] == "interrupted":
        sys.exit(f"Interrupted. To go on, repeat the command with hydra.sweep.dir={sweep_dir}")
    return Outcome.of(result, tune)


def _record_failure(folder: RunFolder, values: dict[str, Any], message: str, details: dict[str, str]) -> None:
    """Writes why the job failed, unless another process is making the same run or has made it meanwhile."""
    with suppress(UserError), folder.locked():
        if folder.read_result()["status"] in ENDED:
            return
        if not folder.checkpoint_file.exists():
            folder.write_config(values)
        folder.write_failure(message, **details)


def _warning_in_short(result: dict[str, Any]) -> str:
    if "warning" not in result:
        return ""
    return ", no better than a constant" if result["warning"].startswith("The model") else ", above its start"


def _reused(result: dict[str, Any], config: Config, folder: RunFolder, name: str) -> Outcome:
    """Returns the outcome of a run that ended earlier, and says whether its code or its data has changed since."""
    saved = folder.read_config()
    tune = config.tune.model_dump()
    saved_tune = Tune().model_dump() | saved.get("tune", {})
    if saved_tune != tune:
        folder.write_config(saved | {"tune": tune})  # the report ranks by what the folder says
    outcome = Outcome.of(result, tune)
    code_then = result.get("code_version", "an earlier release")
    outcome.has_other_code = code_then != code_version(config)
    data_then = result.get("data_version", "")
    outcome.has_other_data = data_then.startswith("files") and files_version(config) not in (data_then, None)
    line = f"{name}: {result['status']} before"
    if outcome.has_other_code:
        line += f", with other code: {code_then}"
    if outcome.has_other_data:
        line += ", on other data"
    print(line, flush=True)
    return outcome
