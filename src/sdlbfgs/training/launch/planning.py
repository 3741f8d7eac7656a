"""Expands overrides and named sweeps into jobs."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.config_loader import ConfigLoader
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import ConfigCompositionException
from omegaconf import DictConfig

from sdlbfgs.data.download import data_path
from sdlbfgs.errors import UserError
from sdlbfgs.run_folder.configs import fingerprint
from sdlbfgs.training.config.composing import CUSTOM_SWITCHES, GROUP_KEYS, resolved, search_space, unknown_key
from sdlbfgs.training.config.schema import StudySize, mode_of

_FOR_CUSTOM_ALONE = ("+optimizer.", *(f"++optimizer.{key}=" for key in CUSTOM_SWITCHES))


class StudyKeys(NamedTuple):
    """The keys of a config that only a study reads, as the user wrote them."""

    search: dict[str, Any] | None
    size: dict[str, Any]


class PlannedJob(NamedTuple):
    overrides: list[str]
    values: dict[str, Any]  # its config
    folder: str  # the same config always gets the same, and another config gets another
    tuned: tuple[str, ...]  # the optimizer's keys that the sweep goes on to tune
    on_first_seed: bool  # whether the other seeds are run at the best setting alone
    study: StudyKeys | None  # if it stands for one method on one problem of a study


class Planner:
    """Turns a sweep's arguments into its jobs, each with its config and the name of its folder."""

    def __init__(self, master: DictConfig, loader: ConfigLoader) -> None:
        self._master, self._loader = master, loader
        self._parser = OverridesParser.create(config_loader=loader)

    def jobs(self, arguments: list[str], spare: tuple[str, ...] = ()) -> list[PlannedJob]:
        """Returns one job for each distinct config."""
        return list({job.folder: job for job in self.all_jobs(arguments, spare)}.values())

    def all_jobs(self, arguments: list[str], spare: tuple[str, ...] = ()) -> list[PlannedJob]:
        """Returns a job for each combination. Each key must be of use to one, unless it is in a `spare` group."""
        jobs = list(map(self.job, self._combinations(arguments)))
        used = {key_of(override) for job in jobs for override in job.overrides}
        for key in map(key_of, arguments):
            if key not in used and key.lstrip("+").partition(".")[0] not in spare:
                raise ConfigCompositionException(f"Could not override '{key.lstrip('+')}'.")
        return jobs

    def job(self, overrides: list[str]) -> PlannedJob:
        cfg, overrides = self._compose(overrides)
        mode_of(cfg.tune.metric, cfg.tune.mode)
        values, part = resolved(cfg), cfg.sweep.part
        asked = {} if part is None else cfg.sweep.parts[part]
        numbers = [key for key in ("lr", "delta") if isinstance(values["optimizer"].get(key), int | float)]
        tuned = tuple(key for key in numbers if asked.get(f"tune_{key}"))
        on_first_seed = bool(tuned) and cfg.sweep.tune_on_first_seed
        size = {key: cfg.tune[key] for key in StudySize.model_fields}
        study = StudyKeys(search_space(cfg), size) if cfg.sweep.study else None
        return PlannedJob(overrides, values, _folder_name(values), tuned, on_first_seed, study)

    def is_swept(self, argument: str) -> bool:
        return self._parser.parse_override(argument).is_sweep_override()

    def _combinations(self, arguments: list[str]) -> Iterator[list[str]]:
        """The command line wins over a named sweep's own settings."""
        own = [argument for argument in arguments if key_of(argument) not in ("sweep", "sweep.problem")]
        choices = self._expand([argument for argument in arguments if key_of(argument) == "sweep"])
        lines = [line for choice in choices for line in self._lines(choice)]
        if chosen := [argument for argument in arguments if key_of(argument) == "sweep.problem"]:
            lines = _of_problems(lines, [word for line in self._expand(chosen) for word in line])
        if any("dataset=rcv1" in line for line in lines) and ("dataset=reuters" in own or self._lacks_rcv1(own)):
            own = [argument for argument in own if argument != "dataset=reuters"]
            lines = [["dataset=reuters" if word == "dataset=rcv1" else word for word in line] for line in lines]
        if any(key_of(argument).startswith("budget.") for argument in own):
            lines = [[word for word in line if not word.startswith("budget.")] for line in lines]
        for line in lines:
            yield from self._expand([*line, *own])

    def _lines(self, choice: list[str]) -> Iterator[list[str]]:
        sweep = self._loader.load_sweep_config(self._master, choice).sweep if choice else None
        if not sweep or not (sweep.parts or sweep.include):
            yield choice
            return
        for name in sweep.include:
            yield from self._lines([f"sweep={name}"])
        for name, problem in sweep.problems.items() or [(None, None)]:
            keys = [f"sweep.problem={name}", *problem["with"].split()] if problem else []
            for number, part in enumerate(sweep.parts):
                for run in part.runs if name in part.get("problems", [name]) else []:
                    yield [*choice, f"sweep.part={number}", *sweep.common.split(), *keys, *run.split()]

    def _lacks_rcv1(self, own: list[str]) -> bool:
        from sdlbfgs.data.newswire import RCV1_FILE

        file = data_path(self._master.data_dir) / RCV1_FILE
        if file.exists() or "dataset" in map(key_of, own):
            return False
        print(f"Reuters-21578 stands in for RCV1, since there is no {file}")
        return True

    def _expand(self, arguments: list[str]) -> list[list[str]]:
        overrides = self._parser.parse_overrides(arguments)
        if interval := next((each for each in overrides if each.is_interval_sweep()), None):
            raise UserError(f"{interval.input_line} is a range to search. Add hydra/sweeper=optuna, or list values.")
        return BasicSweeper.split_arguments(overrides, None)[0]

    def _compose(self, overrides: list[str]) -> tuple[DictConfig, list[str]]:
        """Leaves out keys that this job's optimizer, dataset or model lacks: they are meant for the other jobs."""
        added = [each for each in overrides if each.startswith(_FOR_CUSTOM_ALONE) and "._target_=" not in each]
        if added and "_target_" not in (bare := self._compose(_without(overrides, added)))[0].optimizer:
            return bare
        try:
            return self._loader.load_sweep_config(self._master, overrides), overrides
        except ConfigCompositionException as error:
            key = unknown_key(error) or ""
            if not key.startswith(GROUP_KEYS) or key not in map(key_of, overrides):
                raise
            return self._compose([override for override in overrides if key_of(override) != key])


def _of_problems(lines: list[list[str]], chosen: list[str]) -> list[list[str]]:
    known = dict.fromkeys(word for line in lines for word in line if key_of(word) == "sweep.problem")
    if unknown := [word for word in chosen if word not in known]:
        names = ", ".join(word.partition("=")[2] for word in known)
        raise UserError(f"The sweep has no {unknown[0]}. {f'Choose from {names}.' if names else 'Leave it out.'}")
    return [line for line in lines if any(word in line for word in chosen)]


def key_of(override: str) -> str:
    return override.partition("=")[0]


def _without(overrides: Sequence[str], others: Sequence[str]) -> list[str]:
    return [override for override in overrides if override not in others]


def _folder_name(values: dict[str, Any]) -> str:
    words = (values["optimizer"].get("name"), values["dataset"].get("name"), f"seed{values['seed']}")
    name = "-".join(word for word in words if isinstance(word, str) and word.isidentifier())
    group = values["sweep"]["name"]
    return f"{group + '/' if group and group.isidentifier() else ''}{name}-{fingerprint(values)}"
