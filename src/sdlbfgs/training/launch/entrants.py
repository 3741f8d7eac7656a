"""Works out the entrants of a study. Each is one method on one problem, with its trials and its seeds."""

import itertools
from dataclasses import dataclass
from typing import Any

from pydantic import ValidationError

from sdlbfgs.command_line import hydra_quoted, hydra_value
from sdlbfgs.errors import UserError
from sdlbfgs.run_folder.configs import OF_THE_PROBLEM, fingerprint, flatten
from sdlbfgs.training.config.arguments import key_of
from sdlbfgs.training.config.components import checked
from sdlbfgs.training.config.schema import StudySize, explain
from sdlbfgs.training.launch.planning import PlannedJob, Planner
from sdlbfgs.training.launch.space import Dimension, dimensions_of, has_key, points

DEFAULT_LR = 0.01  # the middle of the range for a custom optimizer whose config has neither a space nor an lr
LR_REACH = 100  # the factor by which that range reaches to either side
_DRAWS_FOR_A_TRIAL = 64  # after which a space of few choices counts as exhausted
Drawn = list[dict[str, Any]]  # for each key of a trial: the key, its range and its value


@dataclass
class Entrant:
    """Holds the plan for one method on one problem: the settings to try, and the seeds to rank the best on."""

    job: PlannedJob  # before any key is drawn, on the seed of the trials
    trials: list[Drawn]  # none, if the method has nothing to tune
    seeds: list[int]  # to rank it on
    remarks: list[str]  # for the user, on how its space differs from what its config says

    @property
    def name(self) -> str:
        return _method_name(self.job)

    def overrides(self, stage: str, drawn: Drawn, seed: int) -> list[str]:
        """Returns the overrides of one run, which records its part in the study for the report."""
        words = []
        for each in drawn:
            prefix = "" if has_key(self.job.values, each["key"]) else "++"
            words.append(f"{prefix}{each['key']}={hydra_value(each['value'])}")
        record = [f"++tune.stage={stage}", f"++tune.searched={hydra_value(drawn)}"]
        return [*self.job.overrides, *words, f"seed={seed}", *record]


def entrants_of(jobs: list[PlannedJob], planner: Planner) -> list[Entrant]:
    """Sorts a study's jobs into entrants, and refuses a space that cannot work."""
    by_overrides: dict[tuple[str, ...], list[PlannedJob]] = {}
    for job in jobs:
        by_overrides.setdefault(_without_seed(job), []).append(job)
    firsts = [on_all_seeds[0] for on_all_seeds in by_overrides.values()]
    entrants = []
    for first, *others in by_overrides.values():
        named = _told_apart(first, firsts, planner)
        entrants.append(_entrant(named, [job.values["seed"] for job in others]))
    return entrants


def _entrant(job: PlannedJob, other_seeds: list[int]) -> Entrant:
    """Draws a job's trials and chooses its seeds. `other_seeds` are those that the command lists after the first."""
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
    fixed = [each for each in dimensions if _is_fixed(each.key, job.overrides)]
    if fixed:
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
    trial_seed = job.values["seed"]
    listed = [seed for seed in dict.fromkeys(other_seeds) if seed != trial_seed]
    following = [trial_seed + 1 + k for k in range(size.seeds)]
    return Entrant(job, trials, listed or following, remarks)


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
        remedy = f"Remove it, or choose from {known}." if known else "Remove it."
        raise UserError(f"{fault}, which its config lacks. {remedy}")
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
    if not dimensions:
        return []
    found: dict[str, Drawn] = {}
    for values in itertools.islice(points(dimensions), count * _DRAWS_FOR_A_TRIAL):
        setting = {dimension.key: value for dimension, value in zip(dimensions, values, strict=True)}
        if "_target_" not in optimizer and setting.get("optimizer.adaptive", optimizer.get("adaptive")):
            setting.pop("optimizer.delta", None)  # the adaptive rule ignores it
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
    namesakes = [
        each
        for each in jobs
        if _method_name(each) == _method_name(job) and _problem_digest(each) == _problem_digest(job)
    ]
    own = [word for word in _without_seed(job) if not all(word in each.overrides for each in namesakes)]
    if not own:
        return job
    words = [word.lstrip("+").removeprefix("optimizer.").removeprefix("optimizer=") for word in own]
    name = " ".join(filter(None, (job.values["name"], *words)))
    return planner.job([*job.overrides, f"name={hydra_quoted(name)}"])


def _method_name(job: PlannedJob) -> str:
    return " ".join(str(name) for name in (job.values["name"], job.values["optimizer"].get("name")) if name)


def _problem_digest(job: PlannedJob) -> str:
    """Returns a digest that is equal for jobs on the same problem with the same budget."""
    return fingerprint({key: value for key, value in flatten(job.values).items() if key.startswith(OF_THE_PROBLEM)})


def _without_seed(job: PlannedJob) -> tuple[str, ...]:
    return tuple(word for word in job.overrides if key_of(word) != "seed")
