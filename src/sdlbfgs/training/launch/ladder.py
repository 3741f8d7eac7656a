"""Tunes step sizes along the ladder 0.1, 0.3, 1, 3 and so on, until the best value has a neighbour on each side."""

import math

from sdlbfgs.run_folder.configs import fingerprint
from sdlbfgs.training.launch.outcome import ENDED
from sdlbfgs.training.launch.planning import PlannedJob
from sdlbfgs.training.launch.sweep import Sweep
from sdlbfgs.training.launch.tuner import Search, Setting, repeat_best, try_settings

LADDER = [float(f"{digit}e{power}") for power in range(-8, 6) for digit in (1, 3)]
_LEAST_RATIO = 1.6  # a rung that is closer than this to a value already tried is skipped
TunedValues = tuple[float, ...]  # of a job's tuned keys


def climb_ladders(sweep: Sweep, jobs: list[PlannedJob]) -> None:
    """Makes the jobs' runs, and more at other values of the keys that they tune."""
    by_method: dict[str, list[PlannedJob]] = {}
    for job in jobs:
        if job.tuned:
            by_method.setdefault(_method_digest(job), []).append(job)
    searches = list(map(_search, by_method.values()))
    proposals = [
        (search, _setting(of_method[0], values))
        for search, of_method in zip(searches, by_method.values(), strict=True)
        for values in dict.fromkeys(map(_tuned_values, of_method))
    ]
    first_trials = [job for search, setting in proposals for job in search.jobs(sweep, setting)]
    sweep.launch([job for job in jobs if not job.tuned] + first_trials)
    while proposals:
        try_settings(sweep, proposals)
        proposals = [(search, setting) for search in searches for setting in _next_settings(sweep, search)]
        if proposals:
            print(f"Tuning step sizes with {sum(len(search.seeds) for search, _ in proposals)} more runs", flush=True)
    repeat_best(sweep, searches)


def _search(jobs: list[PlannedJob]) -> Search:
    seeds = sorted({job.values["seed"] for job in jobs})
    tried_on = 1 if jobs[0].on_first_seed else len(seeds)
    return Search(jobs[0].overrides, seeds[:tried_on], seeds[tried_on:])


def _method_digest(job: PlannedJob) -> str:
    """Returns a digest that is equal for jobs which differ only in their seed and in what is tuned."""
    optimizer = job.values["optimizer"] | dict.fromkeys(job.tuned)
    return fingerprint(job.values | {"seed": None, "optimizer": optimizer})


def _tuned_values(job: PlannedJob) -> TunedValues:
    return tuple(job.values["optimizer"][key] for key in job.tuned)


def _setting(job: PlannedJob, values: TunedValues) -> Setting:
    return [f"++optimizer.{key}={value}" for key, value in zip(job.tuned, values, strict=True)]


def _next_settings(sweep: Sweep, search: Search) -> list[Setting]:
    """Returns the next rung for each key whose best value lies at an edge."""
    if not any(sweep.outcomes[job.folder].status in ENDED for trial in search.trials for job in trial.jobs):
        return []
    losses = {_tuned_values(trial.jobs[0]): trial.loss for trial in search.trials}
    best_job = search.best.jobs[0]
    best = _tuned_values(best_job)
    key_count = len(best) if losses[best] < math.inf else 1  # while all diverge, only the first key moves
    more = []
    for place in range(key_count):
        along_key = {
            values[place]: loss for values, loss in losses.items() if values == _replaced(best, place, values[place])
        }
        more += [_setting(best_job, _replaced(best, place, rung)) for rung in beyond_the_best(along_key)]
    return more


def _replaced(values: TunedValues, place: int, value: float) -> TunedValues:
    return (*values[:place], value, *values[place + 1 :])


def beyond_the_best(losses: dict[float, float]) -> list[float]:
    """Returns the next rung past each edge at which the loss is still falling. If all diverge, it is the one below."""
    least, most = min(losses), max(losses)
    below = [rung for rung in LADDER if rung < least / _LEAST_RATIO][-1:]
    above = [rung for rung in LADDER if rung > most * _LEAST_RATIO][:1]
    if min(losses.values()) == math.inf:
        return below

    def beats_all_others(value: float) -> bool:
        return all(losses[value] < loss for other, loss in losses.items() if other != value)

    rungs = []
    if beats_all_others(least):
        rungs += below
    if beats_all_others(most):
        rungs += above
    return rungs
