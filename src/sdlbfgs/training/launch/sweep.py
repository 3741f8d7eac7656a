"""A sweep launches its jobs, and builds the report."""

import math
import sys
from collections import Counter
from collections.abc import Collection, Iterable
from pathlib import Path
from statistics import median

from hydra.core.config_loader import ConfigLoader
from hydra.plugins.launcher import Launcher
from omegaconf import DictConfig, OmegaConf

from sdlbfgs.errors import UserError
from sdlbfgs.run_folder.columns import is_maximized, is_of_test_set
from sdlbfgs.training.launch.outcome import ENDED, Outcome
from sdlbfgs.training.launch.planning import PlannedJob, Planner, key_of
from sdlbfgs.training.storage.job import is_first_process

_DEFAULT_SUBDIR = "${hydra.job.num}"


class Sweep:
    """Launches the jobs of one sweep, and reports on them."""

    def __init__(self, master: DictConfig, loader: ConfigLoader, launcher: Launcher, arguments: list[str]) -> None:
        if "resume" in map(key_of, arguments):
            raise UserError(
                "resume is for one run. To go on with a sweep, repeat its command with hydra.sweep.dir=FOLDER."
            )
        self.folder, self.planner = Path(master.hydra.sweep.dir), Planner(master, loader)
        self.hydra = master.hydra
        self.outcomes: dict[str, Outcome] = {}  # by the job's folder
        self._launcher = launcher
        self._names_folders = OmegaConf.to_container(master.hydra.sweep)["subdir"] == _DEFAULT_SUBDIR  # type: ignore[index,call-overload]

    def launch(self, jobs: list[PlannedJob]) -> None:
        """Launches those of the jobs that it has not launched before."""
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
        """Returns the median of `tune.metric` over these jobs."""
        return median(self.outcomes[job.folder] for job in seeds)

    def loss(self, seeds: list[PlannedJob]) -> float:
        """Returns the score, signed so that less is better."""
        tune = seeds[0].values["tune"]
        return -self.score(seeds) if is_maximized(tune["metric"], tune["mode"]) else self.score(seeds)

    def refuse_absent_metric(self, metric: str) -> None:
        finished = [outcome for outcome in self.outcomes.values() if outcome.status == "finished"]
        if finished and all(map(math.isinf, finished)):
            raise UserError(f"These runs have no {metric}. Choose another tune.metric, such as train_loss.")

    def report(self) -> None:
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
        statuses = [(folder, outcome.status) for folder, outcome in self.outcomes.items()]
        if any(status not in ENDED and (status != "failed" or folder not in may_fail) for folder, status in statuses):
            sys.exit(
                "Error: Not all runs ended. The report says why; the same command, into this folder, tries them again."
            )


def warn_of_test_metrics(metrics: Iterable[str]) -> None:
    if metric := next((metric for metric in metrics if is_of_test_set(metric)), None):
        print(
            f"Warning: tune.metric={metric} chooses by the test set, whose figures then flatter the choice. "
            "Use dataset.val_fraction=0.1 tune.metric=val_loss.",
            file=sys.stderr,
        )
