"""Runs Hydra's Optuna sweeper, and launches its trials as the jobs of one of our sweeps."""

import math
import shlex
import sys
from collections.abc import Sequence
from typing import Any

import optuna
from hydra.core.utils import JobReturn, JobStatus
from omegaconf import OmegaConf

from sdlbfgs.command_line import program_words
from sdlbfgs.errors import UserError
from sdlbfgs.training.config.arguments import key_of
from sdlbfgs.training.config.composing import config_dir_words
from sdlbfgs.training.config.schema import mode_of
from sdlbfgs.training.launch.planning import PlannedJob
from sdlbfgs.training.launch.sweep import Sweep, warn_of_test_metrics


def tune(sweeper: Any, arguments: list[str]) -> None:
    """Runs the search, builds the report, and prints the best trial's command.

    `sweeper` is the plugin's `OptunaSweeperImpl`, which Hydra has set up.
    """
    master = sweeper.config
    all_arguments = [*sweeper._parse_sweeper_params_config(), *arguments]
    if "sweep" in map(key_of, all_arguments):
        raise UserError("A named sweep lists its own runs. Leave out either sweep= or hydra/sweeper=optuna.")
    metric = master.tune.metric
    mode = mode_of(metric, master.tune.mode)
    directions = sweeper._get_directions()
    if len(directions) > 1:
        raise UserError("A trial gives one number, tune.metric. Set hydra.sweeper.direction to one direction.")
    sweeper.direction = "maximize" if mode == "max" else directions[0]
    sweep = Sweep(master, sweeper.hydra_context.config_loader, sweeper.launcher, all_arguments)
    launcher = _TrialLauncher(sweep, all_arguments, metric, sweeper.direction == "maximize")
    sweeper.launcher = launcher
    warn_of_test_metrics([metric])
    if any(key_of(word) == "optimizer" and sweep.planner.is_swept(word) for word in all_arguments):
        print(
            "Warning: Optuna gives the optimizers unequal numbers of trials. For a fair comparison, use sweep=study.",
            file=sys.stderr,
        )
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    print(f"Tuning for {metric} in {sweeper.n_trials} trials, into {sweep.folder}", flush=True)
    if launcher.swept_seeds:
        arguments = [*arguments, "seed=0"]  # so that Optuna does not search the seeds, which the launcher puts back
    try:
        sweeper.sweep(arguments)
    except ValueError as error:
        raise UserError(f"Optuna refused the search: {' '.join(str(error).split())} Check its ranges.") from error
    sweep.report()
    best = OmegaConf.load(sweep.folder / "optimization_results.yaml")
    if not math.isfinite(best.best_value):
        raise UserError("No trial finished. The report says why. Search over other values.")
    folders = config_dir_words(master.hydra)
    overrides = launcher.overrides_at(dict(best.best_params))
    command = shlex.join([*program_words(), *folders, *overrides])
    print(f"The best {metric} is {best.best_value:.8g}, from:\n  {command}")
    sweep.exit_if_incomplete()


class _TrialLauncher:
    """Stands in for Hydra's launcher. It runs each trial on all the given seeds, and tells Optuna their median."""

    def __init__(self, sweep: Sweep, arguments: list[str], metric: str, maximizes: bool) -> None:
        swept = list(filter(sweep.planner.is_swept, arguments))
        self.swept_seeds = [argument for argument in swept if key_of(argument) == "seed"][-1:]  # one override, or none
        self._sweep = sweep
        self._swept_keys = tuple(map(key_of, swept))
        self._metric = metric
        self._worst = -math.inf if maximizes else math.inf
        self._latest_trial: list[str] = []

    def launch(self, trials: Sequence[Sequence[str]], initial_job_idx: int) -> list[JobReturn]:
        """Runs the trials, each given by its overrides, and returns their values as Hydra's launchers do."""
        self._latest_trial = list(trials[-1])
        jobs_by_trial = [self._jobs(trial) for trial in trials]
        self._sweep.launch([job for jobs in jobs_by_trial for job in jobs])
        self._refuse_what_cannot_work()
        medians = [self._sweep.median_metric(jobs) for jobs in jobs_by_trial]
        values = [median if math.isfinite(median) else self._worst for median in medians]
        return [JobReturn(status=JobStatus.COMPLETED, _return_value=value) for value in values]

    def overrides_at(self, searched: dict[str, Any]) -> list[str]:
        """Returns the overrides of a run on the first seed, with these values for the searched keys."""
        fixed = [word for word in self._latest_trial if key_of(word) not in (*searched, "tune.metric")]
        chosen = [f"{key}={value}" for key, value in searched.items()]
        return self._jobs([*fixed, *chosen])[0].overrides

    def _jobs(self, trial: Sequence[str]) -> list[PlannedJob]:
        """Returns a trial's job for each seed."""
        return self._sweep.planner.jobs([*trial, *self.swept_seeds], self._swept_keys)

    def _refuse_what_cannot_work(self) -> None:
        """Ends the search if no run has the metric, or if several runs have all failed with the same message."""
        outcomes = list(self._sweep.outcomes.values())
        self._sweep.refuse_absent_metric(self._metric)
        ends = {(outcome.status, outcome.message) for outcome in outcomes}
        if len(outcomes) > 1 and len(ends) == 1 and outcomes[0].status == "failed":
            raise UserError(outcomes[0].message)
