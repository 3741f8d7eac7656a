"""Implements the command `sdlbfgs-train`."""

import math
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from sdlbfgs.errors import UserError
from sdlbfgs.run_folder.columns import OWN_COLUMNS
from sdlbfgs.run_folder.folder import RunFolder
from sdlbfgs.training.config.arguments import for_hydra, for_one_run
from sdlbfgs.training.config.composing import CONFIG_DIR, config_dir_words, given_values, resolved, with_code_dirs
from sdlbfgs.training.config.mistakes import one_line
from sdlbfgs.training.config.schema import parse_config
from sdlbfgs.training.launch.outcome import Outcome, run_sweep_job
from sdlbfgs.training.launch.ranks import run_job
from sdlbfgs.training.storage.job import Job, is_first_process

_USER_ERRORS = (UserError, HydraException, OmegaConfBaseException)
# The held-out metrics that the summary shows, each with its label and its format.
_HELD_OUT = {
    "val_loss": ("validation loss", ".6g"),
    "val_accuracy": ("validation accuracy", ".2%"),
    "test_loss": ("test loss", ".6g"),
    "test_accuracy": ("test accuracy", ".2%"),
    "test_rmse": ("test error (RMSE)", ".6g"),
    "test_r2": ("test R²", ".4f"),
    "test_error": ("test error (relative)", ".3g"),
}


def main() -> None:
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that Hydra raises, and the message is ours
    sys.argv[1:] = for_hydra(sys.argv[1:])
    try:
        hydra.main(str(CONFIG_DIR), "config", version_base="1.3")(_run)()
    except _USER_ERRORS as error:
        sys.exit(f"Error: {one_line(error, sys.argv[1:])}")
    except KeyboardInterrupt:
        sys.exit("Interrupted. Nothing was lost; run the same command again.")


def _run(cfg: DictConfig) -> Outcome | None:
    """Makes the run that Hydra has composed. In a sweep, it returns the run's outcome to the sweeper."""
    hydra_config = HydraConfig.get()
    folder = RunFolder(Path(hydra_config.runtime.output_dir))
    if cfg.callbacks or cfg.loggers or any("_target_" in cfg[section] for section in ("model", "dataset", "optimizer")):
        cfg.code_dirs = with_code_dirs(cfg.code_dirs, hydra_config)
    arguments = [*config_dir_words(hydra_config), *for_one_run(hydra_config.overrides.task)]
    if hydra_config.mode == RunMode.MULTIRUN:
        return run_sweep_job(resolved(cfg), folder, Path(hydra_config.sweep.dir).resolve(), arguments)
    try:
        if cfg.sweep.name:
            raise UserError(f"sweep={cfg.sweep.name} is many runs. Add -m to the command.")
        if cfg.resume is None:
            job = Job(parse_config(resolved(cfg)), folder, arguments=arguments)
        else:
            job = _resumed_job(cfg, folder)
        if is_first_process():
            job.check_folder_is_free()
        result = run_job(job)
    except _USER_ERRORS as error:
        sys.exit(f"Error: {one_line(error)}")  # here, since Hydra would print a line of its own first
    finally:
        with suppress(OSError):
            folder.path.rmdir()  # Hydra made it, and it is still empty if the config was refused
    if is_first_process():
        print(_summary(result, job.folder, job.config.tune.metric), flush=True)
        if "warning" in result:
            print(f"Warning: {result['warning']}", file=sys.stderr)
    if result["status"] != "finished":
        sys.exit(1)
    return None


def _resumed_job(cfg: DictConfig, new_folder: RunFolder) -> Job:
    """Returns the job that `resume=` asks for, or exits if that run has ended."""
    from sdlbfgs.training.storage.resuming import plan_resumption

    overrides = HydraConfig.get().overrides
    old = plan_resumption(str(cfg.resume), given_values(cfg, overrides.task))
    if old.folder and old.ended:
        result = old.folder.read_result()
        if result["status"] == "diverged":
            raise UserError(f"{old.folder.path} has diverged, so it cannot go on. {result['message']}")
        print(f"{old.folder.path} has already finished. To extend it, add a larger budget, as in budget.passes=100.")
        sys.exit(0)
    names_a_folder = any(override.startswith("hydra.run.dir=") for override in overrides.hydra)
    folder = new_folder if names_a_folder or not old.folder else old.folder
    continues = old.folder is not None and folder.path.resolve() == old.folder.path
    return Job(old.config, folder, checkpoint=old.checkpoint, continues=continues)


def _summary(result: dict[str, Any], folder: RunFolder, metric: str) -> str:
    """Returns the lines that a run prints at its end. `metric` is its `tune.metric`."""
    figures = [
        f"  {label:<23}{result[name]:{spec}}\n"
        for name, (label, spec) in _HELD_OUT.items()
        if not math.isnan(result.get(name, math.nan))
    ]
    if metric not in OWN_COLUMNS and metric in result:
        figures.append(f"  {metric:<22} {result[metric]:.6g}\n")
    if pairs := result.get("pairs"):
        damped = result["damped"] / pairs
        negative = result["negative_curvature"] / pairs
        figures.append(f"  curvature pairs        {damped:.1%} damped, {negative:.1%} with s'y < 0\n")
    return (
        f"{result['status'].capitalize()} after {result['step']:,} steps, {result['sfo']:,} SFO calls and "
        f"{result['seconds']:.1f} s of training. {result['message']}\n"
        f"  objective              {result['train_loss']:.8g}\n"
        f"  squared gradient norm  {result['train_sng']:.3g} (train), {result['test_sng']:.3g} (test)\n"
        f"{''.join(figures)}Results are in {folder.path}"
    )
