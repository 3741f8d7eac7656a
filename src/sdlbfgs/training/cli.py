"""The training command."""

import os
import sys
import traceback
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
from sdlbfgs.run_folder import RunFolder, fingerprint
from sdlbfgs.training.composing import CONFIG_DIR, one_line, resolved
from sdlbfgs.training.schema import Config, parse_config

_USER_ERRORS = (UserError, HydraException, OmegaConfBaseException)


def main() -> None:
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that Hydra raises, and the message is ours
    try:
        hydra.main(str(CONFIG_DIR), "config", version_base="1.3")(_job)()
    except _USER_ERRORS as error:
        sys.exit(f"Error: {one_line(error)}")


def _job(cfg: DictConfig) -> str | None:
    settings = HydraConfig.get()
    folder = RunFolder(Path(settings.runtime.output_dir))
    if settings.mode == RunMode.MULTIRUN:
        return _sweep_job(resolved(cfg), folder, Path(settings.sweep.dir).resolve())
    try:
        if cfg.sweep.name:
            raise UserError(f"sweep={cfg.sweep.name} is many runs. Add -m to the command.")
        result = _train(parse_config(resolved(cfg)), folder)
    except _USER_ERRORS as error:
        sys.exit(f"Error: {one_line(error)}")  # here, since Hydra would print a line of its own first
    finally:
        with suppress(OSError):
            folder.path.rmdir()  # Hydra made it, and it is still empty if the config was refused
    print(_summary(result, folder))
    if result["status"] != "finished":
        sys.exit(1)
    return None


def _sweep_job(values: dict[str, Any], folder: RunFolder, sweep_dir: Path) -> str:
    """Returns the job's status. Whatever goes wrong is recorded, so that the other jobs go on."""
    name = os.path.relpath(folder.path, sweep_dir)
    try:
        config = parse_config(values)
        values = config.model_dump(mode="json")
        if folder.holds_a_run() and fingerprint(folder.read_config()) != fingerprint(values):
            print(f"{name}: holds a run with another config. Choose another hydra.sweep.dir.", flush=True)
            return "failed"
        if (status := folder.read_result()["status"]) in ("finished", "diverged"):
            print(f"{name}: {status} before", flush=True)
            return status
        result = _train(config, folder, group="/".join(filter(None, (sweep_dir.name, config.sweep.name))))
        outcome = f"objective {result['train_loss']:.6g}"
    except Exception as error:
        outcome = one_line(error) if isinstance(error, UserError) else f"{type(error).__name__}: {one_line(error)}"
        rows = folder.read_rows()
        result = {"status": "failed", **(rows[-1] if rows else {}), "message": outcome}
        if not isinstance(error, UserError):
            result["traceback"] = traceback.format_exc()
        folder.write_config(values)
        folder.write_result(result)
    print(f"{name}: {result['status']}, {outcome}", flush=True)
    return result["status"]


def _train(config: Config, folder: RunFolder, group: str | None = None) -> dict[str, Any]:
    from sdlbfgs.training.run import train  # torch and Lightning take seconds to import

    if group is None and folder.holds_a_run():
        raise UserError(f"{folder.path} already holds a run. Choose another hydra.run.dir.")
    return train(config, folder, group)


def _summary(result: dict[str, Any], folder: RunFolder) -> str:
    return (
        f"{result['status'].capitalize()} after {result['step']:,} steps, {result['sfo']:,} SFO calls and "
        f"{result['seconds']:.1f} s of training. {result['message']}\n"
        f"  objective              {result['train_loss']:.8g}\n"
        f"  squared gradient norm  {result['train_sng']:.3g} (train), {result['test_sng']:.3g} (test)\n"
        f"  test accuracy          {result['test_accuracy']:.2%}\n"
        f"Results are in {folder.path}"
    )
