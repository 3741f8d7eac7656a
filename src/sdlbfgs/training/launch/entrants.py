"""Works out the entrants of a study. Each is one method on one problem, with its trials and its seeds."""

import itertools
from dataclasses import dataclass
from functools import partial
from typing import Any

from pydantic import ValidationError

from sdlbfgs.command_line import hydra_quoted, hydra_value
from sdlbfgs.errors import UserError
from sdlbfgs.run_folder.configs import OF_THE_OBJECTIVE, fingerprint, flatten, problem_keys
from sdlbfgs.training.config.arguments import key_of
from sdlbfgs.training.config.schema import StudySize, explain
from sdlbfgs.training.launch.planning import PlannedJob, Planner
from sdlbfgs.training.launch.space import Dimension, dimensions_of, has_key, points, value_in
from sdlbfgs.training.run.components import checked
from sdlbfgs.training.run.targets import keyword_defaults

DEFAULT_LR = 0.01  # the middle of the range for a custom optimizer whose config has neither a space nor an lr
LR_REACH = 100  # the factor by which that range reaches to either side
_DRAWS_FOR_A_TRIAL = 64  # after which a space of few choices counts as exhausted
_OF_THE_SPLIT = ("dataset.val_fraction", "dataset.test_fraction", "dataset.path", "dataset.test_path", "dataset.seed")
Drawn = list[dict[str, Any]]  # for each key of a trial: the key, its range and its value


@dataclass
class Entrant:
    """Holds the plan for one method on one problem: the settings to try, and the seeds to rank the best on."""

    job: PlannedJob  # before any key is drawn, on the seed of the trials
    trials: list[Drawn]  # none, if the method has nothing to tune
    seeds: list[int]  # to rank it on
    remarks: list[str]  # for the user, on how its space differs from what its config says
    lacks: dict[str, str]  # each key of `tune.search` that it does not have, with the error that says so

    @property
    def name(self) -> str:
        return _method_name(self.job)

    def setting(self, drawn: Drawn) -> list[str]:
        """Returns the overrides of one trial, which record what was drawn for the report."""
        words = []
        for each in drawn:
            prefix = "" if has_key(self.job.values, each["key"]) else "++"
            words.append(f"{prefix}{each['key']}={hydra_value(each['value'])}")
        return [*words, f"++tune.searched={hydra_value(drawn)}"]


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
    for key, error in entrants[0].lacks.items():
        if all(key in entrant.lacks for entrant in entrants):
            raise UserError(error)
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
    usual = partial(_usual_value, job.values)
    shared = dimensions_of(job.study.shared_search, job.values, usual)
    lacks = {each.key: fault for each in shared if (fault := _fault_of_key(each, job.values))}
    remarks += [f"{name} has no {key} to search." for key in lacks]
    shared = [each for each in shared if each.key not in lacks]
    shared_keys = {each.key for each in shared}
    own = [each for each in dimensions_of(search, job.values, usual) if each.key not in shared_keys]
    for dimension in (*own, *shared):
        if fault := _fault_of_key(dimension, job.values):
            raise UserError(fault)
        _refuse_unfair_key(dimension.key, job.values)
    fixed = [each for each in (*own, *shared) if _is_fixed(each.key, job.overrides)]
    if fixed:
        remarks.append(f"{name} keeps the {' and '.join(each.key for each in fixed)} that the command gives.")
    own, shared = ([each for each in dimensions if each not in fixed] for dimensions in (own, shared))
    trials = _trials(own, shared, job.values["optimizer"], size.trials)
    if not trials:
        remarks.append(f"{name} has nothing to tune, so it goes straight to the seeds.")
    elif job.study.search is None and own:
        low, high = search["lr"]["log"]
        remarks.append(f"{name} has no search space, so only its lr is tuned, from {low:g} to {high:g}.")
    if 0 < len(trials) < size.trials:
        remarks.append(f"The search space of {name} has only {len(trials)} settings.")
    trial_seed = job.values["seed"]
    listed = [seed for seed in dict.fromkeys(other_seeds) if seed != trial_seed]
    following = [trial_seed + 1 + k for k in range(size.seeds)]
    return Entrant(job, trials, listed or following, remarks, lacks)


def _default_space(optimizer: dict[str, Any]) -> dict[str, Any]:
    """Returns a range for the step size, unless the optimizer takes none."""
    lr = optimizer.get("lr")
    middle = lr if isinstance(lr, int | float) and lr > 0 else DEFAULT_LR
    try:
        checked("optimizer", optimizer | {"lr": middle})
    except UserError:
        return {}
    return {"lr": {"log": [middle / LR_REACH, middle * LR_REACH]}}


def _usual_value(config: dict[str, Any], key: str) -> Any:
    """Returns a key's value in the config, or else the default of that keyword in the user's model or dataset."""
    if has_key(config, key):
        return value_in(config, key)
    section, _, name = key.partition(".")
    is_own = section in ("model", "dataset") and "_target_" in config[section]
    return (keyword_defaults(section, config[section]) or {}).get(name) if is_own else None


def _fault_of_key(dimension: Dimension, config: dict[str, Any]) -> str | None:
    """Describes a key that the config lacks. A target also has those keywords that its config leaves out."""
    section, _, name = dimension.key.partition(".")
    if has_key(config, dimension.key) or section == "trainer":
        return None
    optimizer = config["optimizer"]
    fault = f"The search space of {optimizer['name']} has the key {name if section == 'optimizer' else dimension.key}"
    known = config[section] if name and isinstance(config[section], dict) else {}
    if "_target_" in known and "." not in name:
        try:
            if section == "optimizer":
                checked("optimizer", optimizer | {name: dimension.values[0]})
                return None
        except UserError as error:
            return f"{fault}, but {error}"
        keywords = keyword_defaults(section, known)
        if keywords is None or name in keywords:
            return None
        known = keywords
    choices = ", ".join(key for key in known if key not in ("name", "_target_"))
    return f"{fault}, which its config lacks. {f'Remove it, or choose from {choices}.' if choices else 'Remove it.'}"


def _refuse_unfair_key(key: str, config: dict[str, Any]) -> None:
    """Refuses a key whose values would change the very measure by which they are compared."""
    if key in _OF_THE_SPLIT:
        raise UserError(f"{key} chooses the held-out rows, so it cannot be searched. Give it one value.")
    if key == "model.l2" and config["tune"]["metric"] in OF_THE_OBJECTIVE:
        raise UserError(
            f"model.l2 is a part of {config['tune']['metric']}, so its least value would always win. Add "
            "dataset.val_fraction=0.1 tune.metric=val_loss."
        )


def _is_fixed(key: str, overrides: list[str]) -> bool:
    """Tells whether the command gives the key a value, or the whole list of which it is a part."""
    given = {key_of(word).lstrip("+") for word in overrides}
    whole = key.rpartition(".")[0]
    return key in given or ("." in whole and whole in given)


def _trials(own: list[Dimension], shared: list[Dimension], optimizer: dict[str, Any], count: int) -> list[Drawn]:
    """Returns the first distinct settings of the sequence, so that a greater count only adds to them."""
    dimensions = [*own, *shared]
    if not dimensions:
        return []
    found: dict[str, Drawn] = {}
    for values in itertools.islice(points(own, shared), count * _DRAWS_FOR_A_TRIAL):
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
    keys = problem_keys(flatten(job.values), [job.values["tune"]["metric"]])
    return fingerprint(keys | {"budget": job.values["budget"]})


def _without_seed(job: PlannedJob) -> tuple[str, ...]:
    return tuple(word for word in job.overrides if key_of(word) != "seed")
