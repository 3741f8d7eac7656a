"""A sweep: launches its jobs, tunes step sizes where it is asked to, and builds the report."""

import math
import sys
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from statistics import median

from hydra.core.config_loader import ConfigLoader
from hydra.plugins.launcher import Launcher
from omegaconf import DictConfig, OmegaConf

from sdlbfgs.errors import UserError
from sdlbfgs.run_folder import fingerprint, is_maximized, is_of_test_set
from sdlbfgs.training.launch.outcome import ENDED, Outcome
from sdlbfgs.training.launch.planning import PlannedJob, Planner, key_of
from sdlbfgs.training.storage.job import is_first_process

_DEFAULT_SUBDIR = "${hydra.job.num}"
LADDER = [float(f"{digit}e{power}") for power in range(-8, 6) for digit in (1, 3)]
Setting = tuple[float, ...]  # the values of a job's tuned keys


class Sweep:
    """Launches the jobs of one sweep, and reports on them."""

    def __init__(self, master: DictConfig, loader: ConfigLoader, launcher: Launcher, arguments: list[str]) -> None:
        if "resume" in map(key_of, arguments):
            raise UserError(
                "resume is for one run. To go on with a sweep, repeat its command with hydra.sweep.dir=FOLDER."
            )
        self.folder, self.planner = Path(master.hydra.sweep.dir), Planner(master, loader)
        self.outcomes: dict[str, Outcome] = {}  # by the job's folder
        self._launcher = launcher
        self._names_folders = OmegaConf.to_container(master.hydra.sweep)["subdir"] == _DEFAULT_SUBDIR  # type: ignore[index,call-overload]

    def launch(self, jobs: list[PlannedJob]) -> None:
        """Those that it has not launched before."""
        new = {job.folder: job.overrides for job in jobs if job.folder not in self.outcomes}
        lines = [[*line, *[f"hydra.sweep.subdir='{name}'"] * self._names_folders] for name, line in new.items()]
        try:
            returns = self._launcher.launch(lines, initial_job_idx=len(self.outcomes)) if lines else []
            self.outcomes.update(zip(new, (each.return_value for each in returns), strict=True))
        except Exception as error:  # jobs catch their own errors, so a worker died or the launcher is misconfigured
            reason = str(error).strip().partition("\n")[0]
            raise UserError(
                f"The launcher stopped: {reason} Add hydra.sweep.dir={self.folder} to go on from here."
            ) from error

    def score(self, seeds: list[PlannedJob]) -> float:
        return median(self.outcomes[job.folder] for job in seeds)

    def report(self) -> None:
        from sdlbfgs.report.page import build_report

        statuses = Counter(outcome.status for outcome in self.outcomes.values())
        print(", ".join(f"{count} {status}" for status, count in statuses.items()))
        if count := sum(outcome.has_other_code for outcome in self.outcomes.values()):
            print(
                f"Warning: {count} of the runs were made earlier, by other code. To make them anew, choose another "
                "hydra.sweep.dir."
            )
        if is_first_process():
            print(f"The report is {build_report(self.folder)}")

    def exit_if_incomplete(self) -> None:
        if any(outcome.status not in ENDED for outcome in self.outcomes.values()):
            sys.exit(
                "Error: Not all runs ended. The report says why; the same command, into this folder, tries them again."
            )


def run_sweep(master: DictConfig, loader: ConfigLoader, launcher: Launcher, arguments: list[str]) -> None:
    sweep = Sweep(master, loader, launcher, arguments)
    jobs = sweep.planner.jobs(arguments)
    warn_of_test_metrics(job.values["tune"]["metric"] for job in jobs)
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


def warn_of_test_metrics(metrics: Iterable[str]) -> None:
    if metric := next((metric for metric in metrics if is_of_test_set(metric)), None):
        print(
            f"Warning: tune.metric={metric} chooses by the test set, whose figures then flatter the choice. "
            "Use dataset.val_fraction=0.1 tune.metric=val_loss.",
            file=sys.stderr,
        )


def _method(job: PlannedJob) -> str:
    """Equal for jobs that differ only in their seed and in what is tuned."""
    return fingerprint(job.values | {"seed": None, "optimizer": job.values["optimizer"] | dict.fromkeys(job.tuned)})


def _setting(job: PlannedJob) -> Setting:
    return tuple(job.values["optimizer"][key] for key in job.tuned)


def _at(sweep: Sweep, job: PlannedJob, setting: Setting) -> PlannedJob:
    keys = (f"++optimizer.{key}={value}" for key, value in zip(job.tuned, setting, strict=True))
    return sweep.planner.job([*job.overrides, *keys])


def _scores(sweep: Sweep, tried: list[PlannedJob]) -> dict[Setting, float]:
    """The lower, the better."""
    tune = tried[0].values["tune"]
    sign = -1 if is_maximized(tune["metric"], tune["mode"]) else 1
    settings = dict.fromkeys(map(_setting, tried))
    return {each: sign * sweep.score([job for job in tried if _setting(job) == each]) for each in settings}


def _best(scores: dict[Setting, float]) -> Setting:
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
