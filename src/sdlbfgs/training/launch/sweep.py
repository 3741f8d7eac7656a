"""Launches a sweep's jobs, keeps their outcomes, and builds the report."""

import sys
from collections import Counter
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any, cast

from hydra._internal.core_plugins.basic_launcher import BasicLauncher
from hydra.core.config_loader import ConfigLoader
from hydra.core.hydra_config import HydraConfig
from hydra.plugins.launcher import Launcher
from omegaconf import DictConfig, OmegaConf, read_write

from sdlbfgs import notices
from sdlbfgs.errors import UserError
from sdlbfgs.run_folder.columns import is_of_test_set
from sdlbfgs.run_folder.folder import RunFolder
from sdlbfgs.training.config.arguments import for_one_run, key_of
from sdlbfgs.training.config.cluster import is_first_process
from sdlbfgs.training.config.composing import config_dir_words
from sdlbfgs.training.launch.outcome import ENDED, Outcome, run_sweep_job
from sdlbfgs.training.launch.outdated import EarlierRuns
from sdlbfgs.training.launch.planning import PlannedJob, Planner, distinct
from sdlbfgs.training.launch.progress import Progress

_DEFAULT_SUBDIR = "${hydra.job.num}"


class Sweep:
    """Launches the jobs of one sweep, and reports on them."""

    def __init__(self, master: DictConfig, loader: ConfigLoader, launcher: Launcher, arguments: list[str]) -> None:
        if "resume" in map(key_of, arguments):
            raise UserError(
                "resume is for one run. To go on with a sweep, repeat its command with hydra.sweep.dir=FOLDER."
            )
        self.folder = Path(master.hydra.sweep.dir)
        HydraConfig.instance().set_config(master)  # for the jobs that run here, and for the sweep's caller
        self.planner = Planner(master, loader)
        self.hydra = master.hydra
        self.outcomes: dict[str, Outcome] = {}  # by the job's folder
        self.progress = Progress(self.folder)
        self._earlier_runs = EarlierRuns(self.folder)
        self._launcher = launcher
        self._is_first = True  # under torchrun or srun, each rank goes through the whole sweep
        unresolved = cast(dict[str, Any], OmegaConf.to_container(master.hydra.sweep))
        self._names_folders = unresolved["subdir"] == _DEFAULT_SUBDIR  # unless the user names them
        notices.forget(self.folder)

    def launch(self, jobs: list[PlannedJob]) -> None:
        """Launches those of the jobs that it has not launched before."""
        new = [job for job in distinct(jobs) if job.folder not in self.outcomes]
        if not new:
            return
        self._is_first = is_first_in(new[0])
        self._earlier_runs.set_aside_outdated(new, self._is_first)
        self.progress.begin(len(new))
        outcomes = self._by_launcher(new) if self._needs_launcher() else map(self._run_here, new)
        for job, outcome in zip(new, outcomes, strict=True):
            self.outcomes[job.folder] = outcome
            self.progress.show(job, outcome)

    def report(self) -> None:
        """Prints how the runs ended, and builds the report."""
        from sdlbfgs.report.page import build_report

        notices.forget(self.folder)
        statuses = Counter(outcome.status for outcome in self.outcomes.values())
        print(", ".join(f"{count} {status}" for status, count in statuses.items()))
        if self._is_first:
            print(f"The report is {build_report(self.folder)}")

    def refuse_unended(self, may_fail: Collection[str] = ()) -> None:
        """Raises an error if some run has not ended. For the folders in `may_fail`, a failure is a result too."""
        for folder, outcome in self.outcomes.items():
            if outcome.status not in ENDED and not (outcome.status == "failed" and folder in may_fail):
                raise UserError(
                    f"Not all runs ended. {folder} says: {outcome.message} The report lists them all, and the same "
                    "command, into this folder, tries them again."
                )

    def _needs_launcher(self) -> bool:
        """Tells whether the user has asked anything of Hydra's launcher, which would compose each job's config anew."""
        job = self.hydra.job
        asks = job.chdir or job.env_set or self.hydra.output_subdir or len(self.hydra.callbacks) > 1
        return bool(asks) or not self._names_folders or type(self._launcher) is not BasicLauncher

    def _run_here(self, job: PlannedJob) -> Outcome:
        folder = RunFolder((self.folder / job.folder).absolute())
        runtime: Any = HydraConfig.get().runtime
        with read_write(runtime):
            runtime.output_dir = str(folder.path)  # for the user's code, as a launcher sets it
        command = [*config_dir_words(self.hydra), *for_one_run(job.overrides)]
        return run_sweep_job(job.values, folder, self.folder.resolve(), command)

    def _by_launcher(self, jobs: list[PlannedJob]) -> list[Outcome]:
        lines = [list(job.overrides) for job in jobs]
        if self._names_folders:
            lines = [[*job.overrides, f"hydra.sweep.subdir='{job.folder}'"] for job in jobs]
        try:
            with self.progress.following(jobs):
                return [each.return_value for each in self._launcher.launch(lines, initial_job_idx=len(self.outcomes))]
        except Exception as error:  # jobs catch their own errors, so a worker died or the launcher is misconfigured
            reason = str(error).strip().partition("\n")[0]
            raise UserError(
                f"The launcher stopped: {reason} Add hydra.sweep.dir={self.folder} to go on from here."
            ) from error


def is_first_in(job: PlannedJob) -> bool:
    """Tells whether this process is the first of the job's ranks."""
    sizes = job.values["trainer"]["devices"], job.values["trainer"]["num_nodes"]
    return not all(type(size) is int for size in sizes) or is_first_process(*sizes)  # the job refuses any other value


def warn_of_test_metrics(metrics: Iterable[str]) -> None:
    """Prints one warning if any of the metrics to tune by is measured on the test set."""
    metric = next(filter(is_of_test_set, metrics), None)
    if metric:
        print(
            f"Warning: tune.metric={metric} chooses by the test set, whose figures then flatter the choice. "
            "Use dataset.val_fraction=0.1 tune.metric=val_loss.",
            file=sys.stderr,
        )
