"""Hydra's Optuna sweeper, with its trials launched as the jobs of one of our sweeps."""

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
from sdlbfgs.training.config.composing import config_dir_words
from sdlbfgs.training.config.schema import mode_of
from sdlbfgs.training.launch.planning import key_of
from sdlbfgs.training.launch.sweep import Sweep, warn_of_test_metrics


def tune(sweeper: Any, arguments: list[str]) -> None:
    """`sweeper` is the plugin's `OptunaSweeperImpl`, set up."""
    master, everything = sweeper.config, [*sweeper._parse_sweeper_params_config(), *arguments]
    if "sweep" in map(key_of, everything):
        raise UserError("A named sweep lists its own runs. Leave out either sweep= or hydra/sweeper=optuna.")
    metric = master.tune.metric
    mode = mode_of(metric, master.tune.mode)
    if len(directions := sweeper._get_directions()) > 1:
        raise UserError("A trial gives one number, tune.metric. Set hydra.sweeper.direction to one direction.")
    sweeper.direction = "maximize" if mode == "max" else directions[0]
    sweep = Sweep(master, sweeper.hydra_context.config_loader, sweeper.launcher, everything)
    sweeper.launcher = trials = _Trials(sweep, everything, metric, sweeper.direction == "maximize")
    warn_of_test_metrics([metric])
    if any(key_of(word) == "optimizer" and sweep.planner.is_swept(word) for word in everything):
        print(
            "Warning: Optuna gives the optimizers unequal numbers of trials. For a fair comparison, use sweep=study.",
            file=sys.stderr,
        )
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    print(f"Tuning for {metric} in {sweeper.n_trials} trials, into {sweep.folder}", flush=True)
    try:
        sweeper.sweep([*arguments, *["seed=0"] * bool(trials.seeds)])  # the trials put in their own seeds
    except ValueError as error:
        raise UserError(f"Optuna refused the search: {' '.join(str(error).split())} Check its ranges.") from error
    sweep.report()
    best = OmegaConf.load(sweep.folder / "optimization_results.yaml")
    if not math.isfinite(best.best_value):
        raise UserError("No trial finished. The report says why. Search over other values.")
    folders = config_dir_words(master.hydra)
    command = shlex.join([*program_words(), *folders, *trials.overrides_at(dict(best.best_params))])
    print(f"The best {metric} is {best.best_value:.8g}, from:\n  {command}")
    sweep.exit_if_incomplete()


class _Trials:
    """Stands in for the launcher. A seed is no setting to choose, so a trial is the median over all that are given."""

    def __init__(self, sweep: Sweep, arguments: list[str], metric: str, maximizes: bool) -> None:
        swept = list(filter(sweep.planner.is_swept, arguments))
        self.seeds = [argument for argument in swept if key_of(argument) == "seed"][-1:]
        self._sweep, self._swept_keys = sweep, tuple(map(key_of, swept))
        self._metric, self._worst = metric, -math.inf if maximizes else math.inf
        self._latest: list[str] = []

    def launch(self, trials: Sequence[Sequence[str]], initial_job_idx: int) -> list[JobReturn]:
        sweep, self._latest = self._sweep, list(trials[-1])
        jobs = [sweep.planner.jobs([*trial, *self.seeds], self._swept_keys) for trial in trials]
        sweep.launch([job for seeds in jobs for job in seeds])
        self._refuse_what_cannot_work()
        scores = (score if math.isfinite(score) else self._worst for score in map(sweep.score, jobs))
        return [JobReturn(status=JobStatus.COMPLETED, _return_value=score) for score in scores]

    def _refuse_what_cannot_work(self) -> None:
        outcomes = list(self._sweep.outcomes.values())
        self._sweep.refuse_absent_metric(self._metric)
        ends = {(outcome.status, outcome.message) for outcome in outcomes}
        if len(outcomes) > 1 and len(ends) == 1 and outcomes[0].status == "failed":
            raise UserError(outcomes[0].message)

    def overrides_at(self, settings: dict[str, Any]) -> list[str]:
        fixed = [each for each in self._latest if key_of(each) not in settings and key_of(each) != "tune.metric"]
        chosen = [*fixed, *(f"{key}={value}" for key, value in settings.items()), *self.seeds]
        return self._sweep.planner.jobs(chosen, self._swept_keys)[0].overrides
