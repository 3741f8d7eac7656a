"""Expands overrides and named sweeps into jobs."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from hydra.core.config_loader import ConfigLoader
from hydra.errors import ConfigCompositionException
from omegaconf import DictConfig

from sdlbfgs.data.download import data_path
from sdlbfgs.run_folder.configs import fingerprint
from sdlbfgs.training.config.arguments import GROUP_KEYS, key_of
from sdlbfgs.training.config.composing import CUSTOM_SWITCHES, resolved, search_space
from sdlbfgs.training.config.mistakes import unknown_key
from sdlbfgs.training.config.schema import StudySize, mode_of
from sdlbfgs.training.launch.composer import Composer
from sdlbfgs.training.launch.named_sweeps import (
    lines_of,
    lines_of_entrant,
    of_problems,
    takes_entrants,
    with_scaled_budget,
)

_FOR_CUSTOM_ALONE = ("+optimizer.", *(f"++optimizer.{key}=" for key in CUSTOM_SWITCHES))


class StudyKeys(NamedTuple):
    """Holds the keys of a config that only a study reads, as the user wrote them."""

    search: dict[str, Any] | None
    shared_search: dict[str, Any]  # which every method gets
    size: dict[str, Any]
    stored: bool | str  # the table of the other methods' results: the package's own, a file, or none


class PlannedJob(NamedTuple):
    """Describes one run of a sweep before it is launched."""

    overrides: list[str]
    values: dict[str, Any]  # its config
    folder: str  # its name, which has the config's fingerprint and so identifies the job
    tuned: tuple[str, ...]  # the optimizer's keys that the sweep goes on to tune
    on_first_seed: bool  # whether the other seeds are run at the best setting alone
    has_default_budget: bool  # whether its budget is the problem's own
    study: StudyKeys | None  # if it stands for one method on one problem of a study


class Planner:
    """Turns a sweep's arguments into its jobs, each with its config and the name of its folder."""

    def __init__(self, master: DictConfig, loader: ConfigLoader) -> None:
        self._master = master
        self._composer = Composer(master, loader)
        self._planned: dict[tuple[str, ...], PlannedJob] = {}

    def all_jobs(self, arguments: list[str], swept_groups: tuple[str, ...] = ()) -> list[PlannedJob]:
        """Returns a job for each combination of the arguments' values.

        A key that no job has is refused, unless it is in one of the `swept_groups`, whose other choices may have it.
        """
        jobs = list(map(self.job, self._combinations(arguments)))
        used = {key_of(override) for job in jobs for override in job.overrides}
        for key in map(key_of, arguments):
            if key not in used and key.lstrip("+").partition(".")[0] not in swept_groups:
                raise ConfigCompositionException(f"Could not override '{key.lstrip('+')}'.")
        return jobs

    def job(self, overrides: list[str]) -> PlannedJob:
        """Returns the job of these overrides, none of which is swept."""
        if tuple(overrides) not in self._planned:
            self._planned[tuple(overrides)] = self._plan(overrides)
        return self._planned[tuple(overrides)]

    def _plan(self, overrides: list[str]) -> PlannedJob:
        cfg, overrides = self._compose(overrides)
        mode_of(cfg.tune.metric, cfg.tune.mode)  # refuses an unknown metric before any job is launched
        values = resolved(cfg, self._master.hydra)
        part = {} if cfg.sweep.part is None else cfg.sweep.parts[cfg.sweep.part]
        tunable = [key for key in ("lr", "delta") if isinstance(values["optimizer"].get(key), int | float)]
        tuned = tuple(key for key in tunable if part.get(f"tune_{key}"))
        on_first_seed = bool(tuned) and cfg.sweep.tune_on_first_seed
        size = {key: cfg.tune[key] for key in StudySize.model_fields}
        search, shared = ({}, {}) if part.get("untuned") else (search_space(cfg.optimizer), search_space(cfg.tune))
        study = StudyKeys(search, shared or {}, size, cfg.sweep.stored) if cfg.sweep.study else None
        has_default_budget = not any(cfg.budget.values())
        return PlannedJob(overrides, values, _folder_name(values), tuned, on_first_seed, has_default_budget, study)

    def is_swept(self, argument: str) -> bool:
        return self._composer.parse(argument).is_sweep_override()

    def _combinations(self, arguments: list[str]) -> Iterator[list[str]]:
        """Yields the overrides of each job. The command's own come last, so they win over a named sweep's."""
        composer = self._composer
        own = [argument for argument in arguments if key_of(argument) not in ("sweep", "sweep.problem")]
        choices = composer.expand([argument for argument in arguments if key_of(argument) == "sweep"])
        optimizers = [argument for argument in own if key_of(argument) == "optimizer"]
        if optimizers and all(takes_entrants(choice, composer) for choice in choices):
            entrants = [line[-1] for line in composer.expand(optimizers)]
            lines = [
                line for choice in choices for each in entrants for line in lines_of_entrant(choice, each, composer)
            ]
            own = [argument for argument in own if argument not in optimizers]
        else:
            lines = [line for choice in choices for line in lines_of(choice, composer)]
        problems = [argument for argument in arguments if key_of(argument) == "sweep.problem"]
        if problems:
            chosen = [word for line in composer.expand(problems) for word in line]
            lines = of_problems(lines, chosen)
        needs_rcv1 = any("dataset=rcv1" in line for line in lines)
        if needs_rcv1 and ("dataset=reuters" in own or self._lacks_rcv1(own)):
            # Reuters replaces only RCV1, so the sweep's other datasets stay as they are.
            own = [argument for argument in own if argument != "dataset=reuters"]
            lines = [["dataset=reuters" if word == "dataset=rcv1" else word for word in line] for line in lines]
        if any(key_of(argument).startswith("budget.") for argument in own):
            lines = [[word for word in line if not word.startswith("budget.")] for line in lines]
        for line in lines:
            yield from map(with_scaled_budget, composer.expand([*line, *own]))

    def _lacks_rcv1(self, own: list[str]) -> bool:
        """Tells whether RCV1's file is missing while the command names no dataset. If so, it tells the user too."""
        from sdlbfgs.data.newswire import RCV1_FILE

        file = data_path(self._master.data_dir) / RCV1_FILE
        if file.exists() or "dataset" in map(key_of, own):
            return False
        print(f"Reuters-21578 stands in for RCV1, since there is no {file}")
        return True

    def _compose(self, overrides: list[str]) -> tuple[DictConfig, list[str]]:
        """Returns a job's config, and the overrides that went into it.

        Keys that this job's optimizer, schedule, dataset or model lacks are left out: they are meant for other jobs.
        """
        added = [each for each in overrides if each.startswith(_FOR_CUSTOM_ALONE) and "._target_=" not in each]
        if added:
            cfg, used = self._compose([each for each in overrides if each not in added])
            if "_target_" not in cfg.optimizer:
                return cfg, used
        try:
            return self._composer.compose(overrides), overrides
        except ConfigCompositionException as error:
            key = unknown_key(error) or ""
            if not key.startswith(GROUP_KEYS) or key not in map(key_of, overrides):
                raise
            return self._compose([override for override in overrides if key_of(override) != key])


def distinct(jobs: list[PlannedJob]) -> list[PlannedJob]:
    """Returns one job for each distinct config."""
    return list({job.folder: job for job in jobs}.values())


def _folder_name(values: dict[str, Any]) -> str:
    """Returns a job's folder within the sweep's, such as `compare/sgd-mnist-seed0-3fa2c1d9e0`."""
    words = (values["optimizer"].get("name"), values["dataset"].get("name"), f"seed{values['seed']}")
    name = "-".join(word for word in words if isinstance(word, str) and word.isidentifier())
    sweep = values["sweep"]["name"]
    parent = f"{sweep}/" if sweep and sweep.isidentifier() else ""
    return f"{parent}{name}-{fingerprint(values)}"
