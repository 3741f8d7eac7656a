"""Expands overrides and named sweeps into jobs."""

from collections.abc import Iterator
from typing import Annotated, Any, NamedTuple

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.config_loader import ConfigLoader
from hydra.errors import ConfigCompositionException
from omegaconf import DictConfig
from pydantic import Field, TypeAdapter, ValidationError

from sdlbfgs.data.download import data_path
from sdlbfgs.errors import UserError
from sdlbfgs.run_folder.configs import fingerprint
from sdlbfgs.training.config.arguments import GROUP_KEYS, key_of
from sdlbfgs.training.config.composing import CUSTOM_SWITCHES, resolved, search_space
from sdlbfgs.training.config.mistakes import unknown_key
from sdlbfgs.training.config.schema import StudySize, mode_of
from sdlbfgs.training.launch.composer import Composer

_SCALE: TypeAdapter[float] = TypeAdapter(Annotated[float, Field(gt=0, allow_inf_nan=False)])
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
        own = [argument for argument in arguments if key_of(argument) not in ("sweep", "sweep.problem")]
        choices = self._expand([argument for argument in arguments if key_of(argument) == "sweep"])
        optimizers = [argument for argument in own if key_of(argument) == "optimizer"]
        if optimizers and all(map(self._lists_its_methods, choices)):
            entrants = [line[-1] for line in self._expand(optimizers)]
            lines = [line for choice in choices for each in entrants for line in self._lines_of_entrant(choice, each)]
            own = [argument for argument in own if argument not in optimizers]
        else:
            lines = [line for choice in choices for line in self._lines(choice)]
        problems = [argument for argument in arguments if key_of(argument) == "sweep.problem"]
        if problems:
            chosen = [word for line in self._expand(problems) for word in line]
            lines = _of_problems(lines, chosen)
        needs_rcv1 = any("dataset=rcv1" in line for line in lines)
        if needs_rcv1 and ("dataset=reuters" in own or self._lacks_rcv1(own)):
            # Reuters replaces only RCV1, so the sweep's other datasets stay as they are.
            own = [argument for argument in own if argument != "dataset=reuters"]
            lines = [["dataset=reuters" if word == "dataset=rcv1" else word for word in line] for line in lines]
        if any(key_of(argument).startswith("budget.") for argument in own):
            lines = [[word for word in line if not word.startswith("budget.")] for line in lines]
        scale = _scale_among(own)
        for line in lines:
            for job in self._expand([*line, *own]):
                yield [_scaled(word, scale) for word in job]

    def _lists_its_methods(self, choice: list[str]) -> bool:
        """Tells whether this is a named study with methods of its own, which the command's then replace."""
        sweep = self._composer.compose(choice).sweep
        return bool(sweep.study and sweep.parts)

    def _lines_of_entrant(self, choice: list[str], entrant: str) -> Iterator[list[str]]:
        """Yields a line for each problem, but for those from which the sweep keeps this very optimizer."""
        sweep = self._composer.compose(choice).sweep
        listing = [part for part in sweep.parts if any(entrant in job for run in part.runs for job in self._jobs(run))]
        for name, words in _problems_of(sweep):
            if not listing or any(_is_for(part, name) for part in listing):
                yield [*choice, *words, entrant]

    def _jobs(self, run: str) -> list[list[str]]:
        return self._expand(run.split())

    def _lines(self, choice: list[str]) -> Iterator[list[str]]:
        """Yields the overrides of each line of runs in a named sweep. `choice` is `[sweep=NAME]`, or empty."""
        sweep = self._composer.compose(choice).sweep if choice else None
        if not sweep or not (sweep.parts or sweep.include):
            yield choice
            return
        for name in sweep.include:
            yield from self._lines([f"sweep={name}"])
        for name, words in _problems_of(sweep):
            for number, part in enumerate(sweep.parts):
                if _is_for(part, name):
                    yield from ([*choice, f"sweep.part={number}", *words, *run.split()] for run in part.runs)

    def _lacks_rcv1(self, own: list[str]) -> bool:
        """Tells whether RCV1's file is missing while the command names no dataset. If so, it tells the user too."""
        from sdlbfgs.data.newswire import RCV1_FILE

        file = data_path(self._master.data_dir) / RCV1_FILE
        if file.exists() or "dataset" in map(key_of, own):
            return False
        print(f"Reuters-21578 stands in for RCV1, since there is no {file}")
        return True

    def _expand(self, arguments: list[str]) -> list[list[str]]:
        """Returns each combination of the swept values, as Hydra's basic sweeper would."""
        overrides = list(map(self._composer.parse, arguments))
        for each in overrides:
            if each.is_interval_sweep():
                raise UserError(f"{each.input_line} is a range to search. Add hydra/sweeper=optuna, or list values.")
        return BasicSweeper.split_arguments(overrides, None)[0]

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


def _problems_of(sweep: DictConfig) -> Iterator[tuple[str | None, list[str]]]:
    """Yields each problem's name, with the overrides that all its runs get."""
    for name, problem in sweep.problems.items() or [(None, None)]:
        yield name, [*sweep.common.split(), *([f"sweep.problem={name}", *problem["with"].split()] if problem else [])]


def _is_for(part: DictConfig, problem: str | None) -> bool:
    return problem in part.get("problems", [problem])  # a part that lists no problems is for all of them


def _scale_among(arguments: list[str]) -> float:
    """Returns the command's factor on all the budgets that a sweep gives."""
    given = [argument for argument in arguments if key_of(argument) == "sweep.scale"]
    try:
        return _SCALE.validate_python(given[-1].partition("=")[2]) if given else 1
    except ValidationError as error:
        raise UserError(f"{given[-1]} is not valid: it should be one number above 0.") from error


def _scaled(word: str, scale: float) -> str:
    """Returns an override, multiplied by the scale if it is a budget."""
    key, _, value = word.partition("=")
    if scale == 1 or not key.startswith("budget.") or value == "null":
        return word
    limit = scale * float(value)
    return f"{key}={limit:.12g}" if key in ("budget.passes", "budget.seconds") else f"{key}={max(round(limit), 1)}"


def _of_problems(lines: list[list[str]], chosen: list[str]) -> list[list[str]]:
    """Returns the lines of the chosen problems, and refuses a problem that the sweep lacks."""
    known = dict.fromkeys(word for line in lines for word in line if key_of(word) == "sweep.problem")
    unknown = [word for word in chosen if word not in known]
    if unknown:
        names = ", ".join(word.partition("=")[2] for word in known)
        remedy = f"Choose from {names}." if names else "Leave it out."
        raise UserError(f"The sweep has no {unknown[0]}. {remedy}")
    return [line for line in lines if any(word in line for word in chosen)]


def _folder_name(values: dict[str, Any]) -> str:
    """Returns a job's folder within the sweep's, such as `compare/sgd-mnist-seed0-3fa2c1d9e0`."""
    words = (values["optimizer"].get("name"), values["dataset"].get("name"), f"seed{values['seed']}")
    name = "-".join(word for word in words if isinstance(word, str) and word.isidentifier())
    sweep = values["sweep"]["name"]
    parent = f"{sweep}/" if sweep and sweep.isidentifier() else ""
    return f"{parent}{name}-{fingerprint(values)}"
