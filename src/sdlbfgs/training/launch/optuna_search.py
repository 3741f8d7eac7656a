"""Runs Hydra's Optuna sweeper, and hands the settings that it proposes to the tuner."""

import math
import shlex
import sys
from collections.abc import Sequence
from typing import Any

import optuna
from hydra.core.utils import JobReturn, JobStatus
from omegaconf import OmegaConf
from sqlalchemy.exc import SQLAlchemyError

from sdlbfgs.command_line import hydra_value, program_words
from sdlbfgs.errors import UserError
from sdlbfgs.training.config.arguments import for_one_run, key_of
from sdlbfgs.training.config.composing import config_dir_words
from sdlbfgs.training.config.schema import mode_of
from sdlbfgs.training.launch.space import has_key, value_in
from sdlbfgs.training.launch.sweep import Sweep, warn_of_test_metrics
from sdlbfgs.training.launch.tuner import Search, Setting, try_settings

_LARGEST_STORED = 3e38  # a storage puts float32's limit in place of infinity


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
    launcher = _TrialLauncher(sweep, all_arguments, sweeper.direction == "maximize")
    sweep.progress.total = sweeper.n_trials * max(len(launcher.seeds), 1)
    sweeper.launcher = launcher
    warn_of_test_metrics([metric])
    if any(key_of(word) == "optimizer" and sweep.planner.is_swept(word) for word in all_arguments):
        print(
            "Warning: Optuna gives the optimizers unequal numbers of trials. For a fair comparison, use sweep=study.",
            file=sys.stderr,
        )
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    print(f"Tuning for {metric} in {sweeper.n_trials} trials, into {sweep.folder}", flush=True)
    if launcher.seeds:
        arguments = [*arguments, "seed=0"]  # so that Optuna does not search the seeds, which the launcher puts back
    try:
        sweeper.sweep(arguments)
    except ValueError as error:
        raise UserError(f"Optuna refused the search: {' '.join(str(error).split())} Check its ranges.") from error
    except SQLAlchemyError as error:
        reason = str(error).strip().partition("\n")[0]
        raise UserError(f"Optuna cannot use hydra.sweeper.storage: {reason} Write it as sqlite:///FILE.") from error
    best = OmegaConf.load(sweep.folder / "optimization_results.yaml")
    sweep.report()
    _announce_best(sweep, launcher, metric, best)
    sweep.refuse_unended()


def _announce_best(sweep: Sweep, launcher: "_TrialLauncher", metric: str, best: Any) -> None:
    """Prints the command of the best trial, which a storage may have kept from an earlier command."""
    if abs(best.best_value) >= _LARGEST_STORED:
        raise UserError("No trial finished. The report says why. Search over other values.")
    overrides = for_one_run(launcher.overrides_at(dict(best.best_params)))
    command = shlex.join([*program_words(), *config_dir_words(sweep.hydra), *overrides])
    print(f"The best {metric} is {best.best_value:.8g}, from:\n  {command}")


class _TrialLauncher:
    """Stands in for Hydra's launcher. It tries each setting on all the given seeds, and tells Optuna their median."""

    def __init__(self, sweep: Sweep, arguments: list[str], maximizes: bool) -> None:
        swept = list(filter(sweep.planner.is_swept, arguments))
        swept_seeds = [argument for argument in swept if key_of(argument) == "seed"][-1:]
        self.seeds = [job.values["seed"] for job in sweep.planner.all_jobs(swept_seeds)] if swept_seeds else []
        self._sweep = sweep
        self._swept_keys = tuple(key for key in map(key_of, swept) if key != "seed")
        self._worst = -math.inf if maximizes else math.inf
        self._latest_trial: list[str] = []

    def launch(self, trials: Sequence[Sequence[str]], initial_job_idx: int) -> list[JobReturn]:
        """Runs the trials, each given by its overrides, and returns their values as Hydra's launchers do."""
        self._latest_trial = list(trials[-1])
        proposals = [self._proposal(list(trial)) for trial in trials]
        try_settings(self._sweep, proposals)
        values = [search.best.value if math.isfinite(search.best.value) else self._worst for search, _ in proposals]
        return [JobReturn(status=JobStatus.COMPLETED, _return_value=value) for value in values]

    def overrides_at(self, searched: dict[str, Any]) -> list[str]:
        """Returns the overrides of a run on the first seed, with these values for the searched keys."""
        fixed = [word for word in self._latest_trial if key_of(word) not in searched]
        search, setting = self._proposal([*fixed, *(f"{key}={value}" for key, value in searched.items())])
        return search.jobs(self._sweep, setting)[0].overrides

    def _proposal(self, trial: list[str]) -> tuple[Search, Setting]:
        """Returns what the tuner is to try. All seeds get one split, so that no test row of one chooses for another."""
        (job,) = self._sweep.planner.all_jobs(trial, self._swept_keys)
        seeds = self.seeds or [job.values["seed"]]
        one_split = [f"split_seed={seeds[0]}"] if len(seeds) > 1 and job.values["split_seed"] is None else []
        keys = [key for key in (key.lstrip("+") for key in self._swept_keys) if "." in key and has_key(job.values, key)]
        searched = [{"key": key, "value": value_in(job.values, key)} for key in keys]
        return Search(one_split, seeds), [*job.overrides, f"++tune.searched={hydra_value(searched)}"]
