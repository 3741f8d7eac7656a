"""Runs a sweep's listed jobs, and tunes their step sizes along a ladder where the sweep asks for that."""

import math

from sdlbfgs.run_folder.configs import fingerprint
from sdlbfgs.training.launch.outcome import ENDED
from sdlbfgs.training.launch.planning import PlannedJob
from sdlbfgs.training.launch.sweep import Sweep

LADDER = [float(f"{digit}e{power}") for power in range(-8, 6) for digit in (1, 3)]
Rung = tuple[float, ...]  # the values of a job's tuned keys


def run_listed(sweep: Sweep, jobs: list[PlannedJob]) -> None:
    """Makes the runs, then those that the ladders call for, and then the report."""
    jobs = list({job.folder: job for job in jobs}.values())
    print(f"Sweeping {len(jobs)} runs into {sweep.folder}", flush=True)
    first_seed = min(job.values["seed"] for job in jobs)
    waiting = [job for job in jobs if job.on_first_seed and job.values["seed"] != first_seed]
    sweep.launch(begun := [job for job in jobs if job not in waiting])
    ladders: dict[str, list[PlannedJob]] = {}
    for job in (job for job in begun if job.tuned):
        ladders.setdefault(_method(job), []).append(job)
    while more := [job for tried in ladders.values() for job in _next_rungs(sweep, tried)]:
        print(f"Tuning step sizes with {len(more)} more runs", flush=True)
        sweep.launch(more)
        for job in more:
            ladders[_method(job)].append(job)
    if waiting:
        print("Running the other seeds at the best step sizes", flush=True)
        best = {method: _best(_scores(sweep, tried)) for method, tried in ladders.items()}
        sweep.launch([_at(sweep, job, best[_method(job)]) for job in waiting])
    sweep.report()
    sweep.exit_if_incomplete()


def _method(job: PlannedJob) -> str:
    """Equal for jobs that differ only in their seed and in what is tuned."""
    return fingerprint(job.values | {"seed": None, "optimizer": job.values["optimizer"] | dict.fromkeys(job.tuned)})


def _setting(job: PlannedJob) -> Rung:
    return tuple(job.values["optimizer"][key] for key in job.tuned)


def _at(sweep: Sweep, job: PlannedJob, setting: Rung) -> PlannedJob:
    keys = (f"++optimizer.{key}={value}" for key, value in zip(job.tuned, setting, strict=True))
    return sweep.planner.job([*job.overrides, *keys])


def _scores(sweep: Sweep, tried: list[PlannedJob]) -> dict[Rung, float]:
    """Returns each setting's score. The lower is the better."""
    settings = dict.fromkeys(map(_setting, tried))
    return {each: sweep.loss([job for job in tried if _setting(job) == each]) for each in settings}


def _best(scores: dict[Rung, float]) -> Rung:
    return min(scores, key=scores.__getitem__)


def _next_rungs(sweep: Sweep, tried: list[PlannedJob]) -> list[PlannedJob]:
    """Along each key at whose edge one method's best setting lies, the next value, with all its seeds."""
    if not any(sweep.outcomes[job.folder].status in ENDED for job in tried):
        return []
    scores, more = _scores(sweep, tried), []
    best = _best(scores)
    for k in range(len(best) if scores[best] < math.inf else 1):
        line = {
            each[k]: score for each, score in scores.items() if each[:k] + each[k + 1 :] == best[:k] + best[k + 1 :]
        }
        for value in beyond_the_best(line):
            more += [_at(sweep, job, (*best[:k], value, *best[k + 1 :])) for job in tried if _setting(job) == best]
    return more


def beyond_the_best(scores: dict[float, float]) -> list[float]:
    """The rungs past each edge at which the score is still falling. Where all diverge, the way is down."""
    least, most = min(scores), max(scores)

    def leads(lr: float) -> bool:
        return all(scores[lr] < score for other, score in scores.items() if other != lr)

    all_diverge = min(scores.values()) == math.inf
    below = [rung for rung in LADDER if rung < least / 1.6][-1:] if all_diverge or leads(least) else []
    return below + ([rung for rung in LADDER if rung > most * 1.6][:1] if leads(most) and not all_diverge else [])
