"""What `resume=` goes on with: the run's own config, with those overrides that do not contradict it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sdlbfgs.errors import UserError
from sdlbfgs.run_folder.configs import flatten
from sdlbfgs.run_folder.folder import RUN, RunFolder
from sdlbfgs.training.config.composing import make_paths_absolute
from sdlbfgs.training.config.schema import Config, parse_config
from sdlbfgs.training.loop.divergence import has_run_away
from sdlbfgs.training.storage.checkpoint import Checkpoint, load_checkpoint, locate, trusted_config

# Data may move, since the checkpoint knows it by its contents.
CHANGEABLE = (
    *("budget.", "checkpoint.", "wandb.", "code_dirs", "data_dir", "threads", "tune."),
    *("dataset.path", "dataset.test_path", "dataset.url"),
    *("trainer.accelerator", "trainer.devices", "trainer.num_nodes"),
)


@dataclass
class Resumption:
    config: Config
    folder: RunFolder | None  # None for a checkpoint outside any run folder
    checkpoint: Path | None  # None if the run was killed before its first
    ended: bool  # and has no more budget than it had


def plan_resumption(path: str, given: dict[str, Any]) -> Resumption:
    """`given` has the values of the keys on the command line, under dotted names."""
    folder, file = locate(Path(path))
    status = folder.read_result()["status"] if folder and file == folder.checkpoint_file else "unfinished"
    ended = status in ("finished", "diverged")
    checkpoint = load_checkpoint(file) if file.exists() or ended else None
    before = parse_config(trusted_config(folder, checkpoint))
    config = parse_config(_overridden(before.model_dump(mode="json"), given))
    if checkpoint:
        _check_fit(config, checkpoint, file)
        size = checkpoint[RUN]["data"]["size"]
        old, new = ((each.budget.max_sfo(size), each.budget.steps, each.budget.seconds) for each in (before, config))
        may_recover = has_run_away(checkpoint[RUN]["rows"])  # and is still finite
        ended = (status == "diverged" and not may_recover) or (ended and old == new)
    return Resumption(config, folder, file if checkpoint else None, ended)


def _overridden(values: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    saved = flatten(values)
    values = {key: dict(value) if isinstance(value, dict) else value for key, value in values.items()}
    if any(key.startswith("budget.") for key in given):
        values["budget"] = dict.fromkeys(values["budget"])
    for key, value in given.items():
        if key.startswith(CHANGEABLE) and key in saved:
            section, _, name = key.rpartition(".")
            (values[section] if section else values)[name] = value
        elif key not in saved or (saved[key] != value and saved[key] != str(value)):
            shown, had = key.removesuffix(".name"), f"has {saved[key]}" if key in saved else "has no such key"
            raise UserError(f"{shown}={value} contradicts the run, which {had}. Leave it out, or start a new run.")
    make_paths_absolute(values)
    return values


def _check_fit(config: Config, checkpoint: Checkpoint, file: Path) -> None:
    now, then = flatten(config.model_dump(mode="json")), flatten(checkpoint[RUN]["config"])
    for key in sorted(now.keys() & then.keys()):
        if now[key] != then[key] and not key.startswith(CHANGEABLE):
            raise UserError(f"config.yaml has {key}={now[key]}, but {file} was made with {then[key]}. Change it back.")
    meter = checkpoint[RUN]["meter"]
    limits = config.budget.max_sfo(checkpoint[RUN]["data"]["size"]), config.budget.steps
    for spent, limit, unit in zip((meter["sfo"], meter["step"]), limits, ("SFO calls", "steps"), strict=True):
        if limit is not None and spent > limit:
            raise UserError(f"The run has already spent {spent:,} {unit}, more than {limit:,}. Give a larger budget.")
