"""Tunes step sizes along the ladder 0.1, 0.3, 1, 3 and so on, until the best value has a neighbour on each side."""

import math

from sdlbfgs.run_folder.configs import fingerprint
from sdlbfgs.training.launch.outcome import ENDED
from sdlbfgs.training.launch.planning import PlannedJob
from sdlbfgs.training.launch.sweep import Sweep

LADDER = [float(f"{digit}e{power}") for power in range(-8, 6) for digit in (1, 3)]
_LEAST_RATIO = 1.6  # a rung that is closer than this to a value already tried is skipped
TunedValues = tuple[float, ...]  # of a job's tuned keys


def climb_ladders(sweep: Sweep, jobs: list[PlannedJob]) -> dict[str, TunedValues]:
    """Runs more values of the keys that these jobs tune, and returns each method's best. The jobs have been run."""
    tried: dict[str, list[PlannedJob]] = {}
    for job in jobs:
        if job.tuned:
            tried.setdefault(_method_digest(job), []).append(job)
    while True:
        more = [job for of_method in tried.values() for job in _next_jobs(sweep, of_method)]
        if not more:
            break
        print(f"Tuning step sizes with {len(more)} more runs", flush=True)
        sweep.launch(more)
        for job in more:
            tried[_method_digest(job)].append(job)
    return {method: _best(_losses(sweep, of_method)) for method, of_method in tried.items()}


def at_best_values(sweep: Sweep, job: PlannedJob, best: dict[str, TunedValues]) -> PlannedJob:
    """Returns the job at the values that `climb_ladders` found for its method."""
    return _at(sweep, job, best[_method_digest(job)])


def _method_digest(job: PlannedJob) -> str:
    """Returns a digest that is equal for jobs which differ only in their seed and in what is tuned."""
    optimizer = job.values["optimizer"] | dict.fromkeys(job.tuned)
    return fingerprint(job.values | {"seed": None, "optimizer": optimizer})


def _tuned_values(job: PlannedJob) -> TunedValues:
    return tuple(job.values["optimizer"][key] for key in job.tuned)


def _at(sweep: Sweep, job: PlannedJob, values: TunedValues) -> PlannedJob:
    """Returns the job with these values for its tuned keys."""
    overrides = [f"++optimizer.{key}={value}" for key, value in zip(job.tuned, values, strict=True)]
    return sweep.planner.job([*job.overrides, *overrides])


def _losses(sweep: Sweep, tried: list[PlannedJob]) -> dict[TunedValues, float]:
    """Returns the median loss of each setting over its seeds."""
    by_values: dict[TunedValues, list[PlannedJob]] = {}
    for job in tried:
        by_values.setdefault(_tuned_values(job), []).append(job)
    return {values: sweep.loss(jobs) for values, jobs in by_values.items()}


def _best(losses: dict[TunedValues, float]) -> TunedValues:
    return min(losses, key=losses.__getitem__)


def _next_jobs(sweep: Sweep, tried: list[PlannedJob]) -> list[PlannedJob]:
    """Returns one method's next jobs: for each key whose best value lies at an edge, the next rung on all seeds."""
    if not any(sweep.outcomes[job.folder].status in ENDED for job in tried):
        return []
    losses = _losses(sweep, tried)
    best = _best(losses)
    best_jobs = [job for job in tried if _tuned_values(job) == best]
    key_count = len(best) if losses[best] < math.inf else 1  # while all diverge, only the first key moves
    more = []
    for place in range(key_count):
        along_key = {
            values[place]: loss for values, loss in losses.items() if values == _replaced(best, place, values[place])
        }
        for rung in beyond_the_best(along_key):
            more += [_at(sweep, job, _replaced(best, place, rung)) for job in best_jobs]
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
