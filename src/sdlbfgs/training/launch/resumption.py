"""Works out what `resume=` goes on with: the run's own config, with those overrides that do not contradict it."""

import copy
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sdlbfgs.errors import UserError
from sdlbfgs.run_folder.configs import flatten
from sdlbfgs.run_folder.folder import RUN, RunFolder
from sdlbfgs.training.config.composing import make_paths_absolute
from sdlbfgs.training.config.schema import Config, parse_config
from sdlbfgs.training.run.divergence import has_run_away
from sdlbfgs.training.storage.checkpoint import Checkpoint, load_checkpoint, locate, trusted_config

# The keys that may change when a run resumes. Data may move, since the checkpoint knows it by its contents.
CHANGEABLE = (
    *("budget.", "checkpoint.", "wandb.", "code_dirs", "data_dir", "threads", "tune."),
    *("dataset.path", "dataset.test_path", "dataset.url", "dataset.encoding"),
    *("trainer.accelerator", "trainer.capture", "trainer.devices", "trainer.num_nodes"),
)


@dataclass
class Resumption:
    """Says with which config a run goes on, and from where."""

    config: Config
    folder: RunFolder | None  # None for a checkpoint outside any run folder
    checkpoint: Path | None  # None if the run was killed before its first
    ended: bool  # whether it cannot go on: it has diverged for good, or has finished and gets no new budget


def plan_resumption(path: str, given: dict[str, Any]) -> Resumption:
    """Reads the run at a path, and checks the command's overrides against it.

    `given` has the values of the keys on the command line, under dotted names.
    """
    folder, file = locate(Path(path))
    status = folder.read_result()["status"] if folder and file == folder.checkpoint_file else "unfinished"
    ended = status in ("finished", "diverged")
    checkpoint = load_checkpoint(file) if file.exists() or ended else None
    before = parse_config(trusted_config(folder, checkpoint))
    config = parse_config(_overridden(before.model_dump(mode="json"), given))
    if checkpoint:
        _check_fit(config, checkpoint, file)
        size = checkpoint[RUN]["data"]["size"]
        has_same_budget = _limits(before, size) == _limits(config, size)
        may_recover = has_run_away(checkpoint[RUN]["rows"])  # its objective has risen far, but is still finite
        ended = (status == "diverged" and not may_recover) or (ended and has_same_budget)
    return Resumption(config, folder, file if checkpoint else None, ended)


def _limits(config: Config, train_size: int) -> tuple[int | None, int | None, float | None, int | None]:
    """Returns the budget in SFO calls, in steps, in seconds and in epochs."""
    return (
        config.budget.max_sfo(train_size),
        config.budget.steps,
        config.budget.seconds,
        config.budget.max_epochs(train_size),
    )


def _overridden(values: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """Returns a copy of the config with the given values. Refuses any that differs and may not change."""
    saved = flatten(values)
    values = copy.deepcopy(values)
    if any(key.startswith("budget.") for key in given):
        values["budget"] = dict.fromkeys(values["budget"])  # a new limit replaces all the old ones
    for key, value in given.items():
        if key.startswith(CHANGEABLE) and key in saved:
            section, _, name = key.rpartition(".")
            holder = values[section] if section else values
            holder[name] = value
        elif key not in saved or saved[key] not in (value, str(value)):
            as_typed = key.removesuffix(".name")
            fact = f"has {saved[key]}" if key in saved else "has no such key"
            raise UserError(f"{as_typed}={value} contradicts the run, which {fact}. Leave it out, or start a new run.")
    make_paths_absolute(values)
    return values


def _check_fit(config: Config, checkpoint: Checkpoint, file: Path) -> None:
    """Refuses a config that the checkpoint was not made with, and a budget that the run has already exceeded."""
    now = flatten(config.model_dump(mode="json"))
    then = flatten(checkpoint[RUN]["config"])
    for key in sorted(now.keys() & then.keys()):
        if now[key] != then[key] and not key.startswith(CHANGEABLE):
            raise UserError(f"config.yaml has {key}={now[key]}, but {file} was made with {then[key]}. Change it back.")
    meter = checkpoint[RUN]["meter"]
    max_sfo, max_steps, *_ = _limits(config, checkpoint[RUN]["data"]["size"])
    for spent, limit, unit in ((meter["sfo"], max_sfo, "SFO calls"), (meter["step"], max_steps, "steps")):
        if limit is not None and spent > limit:
            raise UserError(f"The run has already spent {spent:,} {unit}, more than {limit:,}. Give a larger budget.")
