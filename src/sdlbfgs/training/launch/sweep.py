"""A sweep: launches its jobs, tunes step sizes where it is asked to, and builds the report."""

import math
import sys
from collections import Counter
from pathlib import Path
from statistics import median

from hydra.core.config_loader import ConfigLoader
from hydra.plugins.launcher import Launcher
from omegaconf import DictConfig, OmegaConf

from sdlbfgs.errors import UserError
from sdlbfgs.run_folder import fingerprint
from sdlbfgs.training.launch.outcome import ENDED, MAXIMIZED, Outcome
from sdlbfgs.training.launch.planning import PlannedJob, Planner, key_of
from sdlbfgs.training.storage.job import is_first_process

_DEFAULT_SUBDIR = "${hydra.job.num}"
LADDER = [float(f"{digit}e{power}") for power in range(-8, 6) for digit in (1, 3)]


class Sweep:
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
    print(f"Sweeping {len(jobs)} runs into {sweep.folder}", flush=True)
    sweep.launch(jobs)
    climbing = [job for job in jobs if job.climbs and isinstance(job.values["optimizer"].get("lr"), int | float)]
    while more := _next_rungs(sweep, climbing, -1 if master.tune.metric in MAXIMIZED else 1):
        print(f"Tuning step sizes with {len(more)} more runs", flush=True)
        sweep.launch(more)
        climbing += more
    sweep.report()
    sweep.exit_if_incomplete()


def _next_rungs(sweep: Sweep, jobs: list[PlannedJob], sign: int) -> list[PlannedJob]:
    """For each method whose best step size lies at the edge of those tried, the next one, with all its seeds."""
    methods: dict[str, dict[float, list[PlannedJob]]] = {}
    for job in jobs:
        rest = job.values | {"seed": None, "optimizer": job.values["optimizer"] | {"lr": None}}
        methods.setdefault(fingerprint(rest), {}).setdefault(job.values["optimizer"]["lr"], []).append(job)
    more = []
    for tried in methods.values():
        if any(sweep.outcomes[job.folder].status in ENDED for seeds in tried.values() for job in seeds):
            for lr in beyond_the_best({lr: sign * sweep.score(seeds) for lr, seeds in tried.items()}):
                more += [sweep.planner.job([*job.overrides, f"++optimizer.lr={lr}"]) for job in tried[min(tried)]]
    return more


def beyond_the_best(scores: dict[float, float]) -> list[float]:
    """The rungs past each edge at which the score is still falling. Where all diverge, the way is down."""
    least, most = min(scores), max(scores)

    def leads(lr: float) -> bool:
        return all(scores[lr] < score for other, score in scores.items() if other != lr)

    all_diverge = min(scores.values()) == math.inf
    below = [rung for rung in LADDER if rung < least / 1.6][-1:] if all_diverge or leads(least) else []
    return below + ([rung for rung in LADDER if rung > most * 1.6][:1] if leads(most) and not all_diverge else [])
