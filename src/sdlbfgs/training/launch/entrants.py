"""The entrants of a study. Each is one method on one problem, with its trials and its seeds."""

import itertools
from dataclasses import dataclass
from typing import Any

from pydantic import ValidationError

from sdlbfgs.command_line import hydra_quoted, hydra_value
from sdlbfgs.errors import UserError
from sdlbfgs.run_folder.configs import OF_THE_PROBLEM, fingerprint, flatten
from sdlbfgs.training.config.components import checked
from sdlbfgs.training.config.schema import StudySize, explain
from sdlbfgs.training.launch.planning import PlannedJob, Planner, key_of
from sdlbfgs.training.launch.space import Dimension, dimensions_of, has_key, points

DEFAULT_LR = 0.01  # the middle of the range for a custom optimizer whose config has neither a space nor an lr
LR_REACH = 100  # the factor by which that range reaches to either side
_DRAWS_FOR_A_TRIAL = 64  # after which a space of few choices counts as exhausted
Drawn = list[dict[str, Any]]  # for each key of a trial: the key, its range and its value


@dataclass
class Entrant:
    """One method on one problem."""

    job: PlannedJob  # before any key is drawn, on the seed of the trials
    trials: list[Drawn]  # none, if the method has nothing to tune
    seeds: list[int]  # to rank it on
    remarks: list[str]  # for the user, on how its space differs from what its config says

    @property
    def name(self) -> str:
        return _method_name(self.job)

    def overrides(self, stage: str, drawn: Drawn, seed: int) -> list[str]:
        """Returns the overrides of one run, which records its part in the study for the report."""
        words = [f"{each['key']}={hydra_value(each['value'])}" for each in drawn]
        words = [word if has_key(self.job.values, key_of(word)) else f"++{word}" for word in words]
        record = [f"++tune.stage={stage}", f"++tune.searched={hydra_value(drawn)}"]
        return [*self.job.overrides, *words, f"seed={seed}", *record]


def entrants_of(jobs: list[PlannedJob], planner: Planner) -> list[Entrant]:
    """Sorts a study's jobs into entrants, and refuses a space that cannot work."""
    by_overrides: dict[tuple[str, ...], list[PlannedJob]] = {}
    for job in jobs:
        by_overrides.setdefault(_without_seed(job), []).append(job)
    firsts = [seeds[0] for seeds in by_overrides.values()]
    return [
        _entrant(_told_apart(first, firsts, planner), [job.values["seed"] for job in others])
        for first, *others in by_overrides.values()
    ]


def _entrant(job: PlannedJob, other_seeds: list[int]) -> Entrant:
    assert job.study
    try:
        size = StudySize.model_validate(job.study.size)
    except ValidationError as error:
        raise UserError(explain(error, "tune.")) from error
    checked("optimizer", job.values["optimizer"])
    name = _method_name(job)
    remarks = []
    search = job.study.search
    if search is None:
        search = _default_space(job.values["optimizer"])
    dimensions = dimensions_of(search, job.values)
    for dimension in dimensions:
        _check_key(dimension, job.values)
    if fixed := [each for each in dimensions if _is_fixed(each.key, job.overrides)]:
        remarks.append(f"{name} keeps the {' and '.join(each.key for each in fixed)} that the command gives.")
    dimensions = [each for each in dimensions if each not in fixed]
    trials = _trials(dimensions, job.values["optimizer"], size.trials)
    if not trials:
        remarks.append(f"{name} has nothing to tune, so it goes straight to the seeds.")
    elif job.study.search is None:
        low, high = search["lr"]["log"]
        remarks.append(f"{name} has no search space, so only its lr is tuned, from {low:g} to {high:g}.")
    if 0 < len(trials) < size.trials:
        remarks.append(f"The search space of {name} has only {len(trials)} settings.")
    first = job.values["seed"]
    seeds = [seed for seed in dict.fromkeys(other_seeds) if seed != first]
    return Entrant(job, trials, seeds or [first + 1 + k for k in range(size.seeds)], remarks)


def _default_space(optimizer: dict[str, Any]) -> dict[str, Any]:
    """Returns a range for the step size, unless the optimizer takes none."""
    lr = optimizer.get("lr")
    middle = lr if isinstance(lr, int | float) and lr > 0 else DEFAULT_LR
    try:
        checked("optimizer", optimizer | {"lr": middle})
    except UserError:
        return {}
    return {"lr": {"log": [middle / LR_REACH, middle * LR_REACH]}}


def _check_key(dimension: Dimension, config: dict[str, Any]) -> None:
    """Refuses a key that the optimizer lacks. A custom one also has those keywords that its config leaves out."""
    if has_key(config, dimension.key):
        return
    optimizer = config["optimizer"]
    section, _, name = dimension.key.partition(".")
    fault = f"The search space of {optimizer['name']} has the key {name if section == 'optimizer' else dimension.key}"
    if section != "optimizer" or "_target_" not in optimizer or "." in name:
        known = ", ".join(key for key in config[section] if key not in ("name", "_target_")) if name else ""
        raise UserError(f"{fault}, which its config lacks. Remove it{f', or choose from {known}' * bool(known)}.")
    try:
        checked("optimizer", optimizer | {name: dimension.values[0]})
    except UserError as error:
        raise UserError(f"{fault}, but {error}") from error


def _is_fixed(key: str, overrides: list[str]) -> bool:
    """Tells whether the command gives the key a value, or the whole list of which it is a part."""
    given = {key_of(word).lstrip("+") for word in overrides}
    whole = key.rpartition(".")[0]
    return key in given or ("." in whole and whole in given)


def _trials(dimensions: list[Dimension], optimizer: dict[str, Any], count: int) -> list[Drawn]:
    """Returns the first distinct settings of the sequence, so that a greater count only adds to them."""
    found: dict[str, Drawn] = {}
    for values in itertools.islice(points(dimensions), count * _DRAWS_FOR_A_TRIAL) if dimensions else ():
        setting = {dimension.key: value for dimension, value in zip(dimensions, values, strict=True)}
        if "_target_" not in optimizer and setting.get("optimizer.adaptive", optimizer.get("adaptive")):
            setting.pop("optimizer.delta", None)  # it plays no part there
        if setting:
            found[repr(setting)] = [
                {"key": each.key, each.kind: each.values, "value": setting[each.key]}
                for each in dimensions
                if each.key in setting
            ]
        if len(found) == count:
            break
    return list(found.values())


def _told_apart(job: PlannedJob, jobs: list[PlannedJob], planner: Planner) -> PlannedJob:
    """Names a job after what sets it apart, if another on its problem would have the same name in the report."""
    namesakes = [each for each in jobs if _method_name(each) == _method_name(job) and _problem(each) == _problem(job)]
    own = [word for word in _without_seed(job) if not all(word in each.overrides for each in namesakes)]
    if not own:
        return job
    words = [word.lstrip("+").removeprefix("optimizer.").removeprefix("optimizer=") for word in own]
    name = " ".join(filter(None, (job.values["name"], *words)))
    return planner.job([*job.overrides, f"name={hydra_quoted(name)}"])


def _method_name(job: PlannedJob) -> str:
    return " ".join(str(name) for name in (job.values["name"], job.values["optimizer"].get("name")) if name)


def _problem(job: PlannedJob) -> str:
    return fingerprint({key: value for key, value in flatten(job.values).items() if key.startswith(OF_THE_PROBLEM)})


def _without_seed(job: PlannedJob) -> tuple[str, ...]:
    return tuple(word for word in job.overrides if key_of(word) != "seed")
