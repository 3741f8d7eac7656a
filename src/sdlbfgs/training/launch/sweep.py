"""Launches a sweep's jobs through Hydra's launcher, keeps their outcomes, and builds the report."""

import math
import sys
from collections import Counter
from collections.abc import Collection, Iterable
from pathlib import Path
from statistics import median
from typing import Any, cast

from hydra.core.config_loader import ConfigLoader
from hydra.plugins.launcher import Launcher
from omegaconf import DictConfig, OmegaConf

from sdlbfgs.errors import UserError
from sdlbfgs.run_folder.columns import is_maximized, is_of_test_set
from sdlbfgs.training.config.arguments import key_of
from sdlbfgs.training.launch.outcome import ENDED, Outcome
from sdlbfgs.training.launch.planning import PlannedJob, Planner
from sdlbfgs.training.storage.job import is_first_process

_DEFAULT_SUBDIR = "${hydra.job.num}"


class Sweep:
    """Launches the jobs of one sweep, and reports on them."""

    def __init__(self, master: DictConfig, loader: ConfigLoader, launcher: Launcher, arguments: list[str]) -> None:
        if "resume" in map(key_of, arguments):
            raise UserError(
                "resume is for one run. To go on with a sweep, repeat its command with hydra.sweep.dir=FOLDER."
            )
        self.folder = Path(master.hydra.sweep.dir)
        self.planner = Planner(master, loader)
        self.hydra = master.hydra
        self.outcomes: dict[str, Outcome] = {}  # by the job's folder
        self._launcher = launcher
        unresolved = cast(dict[str, Any], OmegaConf.to_container(master.hydra.sweep))
        self._names_folders = unresolved["subdir"] == _DEFAULT_SUBDIR  # unless the user names them

    def launch(self, jobs: list[PlannedJob]) -> None:
        """Launches those of the jobs that it has not launched before."""
        new = {job.folder: job.overrides for job in jobs if job.folder not in self.outcomes}
        if not new:
            return
        lines = [list(overrides) for overrides in new.values()]
        if self._names_folders:
            lines = [[*overrides, f"hydra.sweep.subdir='{folder}'"] for folder, overrides in new.items()]
        try:
            returns = self._launcher.launch(lines, initial_job_idx=len(self.outcomes))
            self.outcomes.update(zip(new, (each.return_value for each in returns), strict=True))
        except Exception as error:  # jobs catch their own errors, so a worker died or the launcher is misconfigured
            reason = str(error).strip().partition("\n")[0]
            raise UserError(
                f"The launcher stopped: {reason} Add hydra.sweep.dir={self.folder} to go on from here."
            ) from error

    def median_metric(self, jobs: list[PlannedJob]) -> float:
        """Returns the median of `tune.metric` over these jobs."""
        return median(self.outcomes[job.folder] for job in jobs)

    def loss(self, jobs: list[PlannedJob]) -> float:
        """Returns the median of `tune.metric` over these jobs, signed so that less is better."""
        tune = jobs[0].values["tune"]
        value = self.median_metric(jobs)
        return -value if is_maximized(tune["metric"], tune["mode"]) else value

    def refuse_absent_metric(self, metric: str) -> None:
        """Raises an error if some runs have finished, and none of them has a value of the metric."""
        finished = [outcome for outcome in self.outcomes.values() if outcome.status == "finished"]
        if finished and all(map(math.isinf, finished)):
            raise UserError(f"These runs have no {metric}. Choose another tune.metric, such as train_loss.")

    def report(self) -> None:
        """Prints how the runs ended and which of them are out of date, and builds the report."""
        from sdlbfgs.report.page import build_report

        statuses = Counter(outcome.status for outcome in self.outcomes.values())
        print(", ".join(f"{count} {status}" for status, count in statuses.items()))
        if count := sum(outcome.has_other_code for outcome in self.outcomes.values()):
            print(
                f"Warning: {count} of the runs were made earlier, by other code. To make them anew, choose another "
                "hydra.sweep.dir."
            )
        if count := sum(outcome.has_other_data for outcome in self.outcomes.values()):
            print(
                f"Warning: The data has changed since {count} of the runs were made. To make them anew, choose "
                "another hydra.sweep.dir."
            )
        if is_first_process():
            print(f"The report is {build_report(self.folder)}")

    def exit_if_incomplete(self, may_fail: Collection[str] = ()) -> None:
        """Exits with an error if some run has not ended. For the folders in `may_fail`, a failure is a result too."""
        for folder, outcome in self.outcomes.items():
            is_allowed_failure = outcome.status == "failed" and folder in may_fail
            if outcome.status not in ENDED and not is_allowed_failure:
                sys.exit(
                    "Error: Not all runs ended. The report says why; the same command, into this folder, tries them "
                    "again."
                )


def warn_of_test_metrics(metrics: Iterable[str]) -> None:
    """Prints one warning if any of the metrics to tune by is measured on the test set."""
    metric = next(filter(is_of_test_set, metrics), None)
    if metric:
        print(
            f"Warning: tune.metric={metric} chooses by the test set, whose figures then flatter the choice. "
            "Use dataset.val_fraction=0.1 tune.metric=val_loss.",
            file=sys.stderr,
        )
