"""Tries settings, scores them, and repeats the best. The ladder, a study and Optuna only propose the settings."""

import math
from dataclasses import dataclass, field
from statistics import median
from typing import NamedTuple

from sdlbfgs.errors import UserError
from sdlbfgs.run_folder.columns import is_maximized
from sdlbfgs.training.launch.planning import PlannedJob
from sdlbfgs.training.launch.sweep import Sweep

Setting = list[str]  # the overrides that a trial adds to those of its search


class Trial(NamedTuple):
    setting: Setting
    jobs: list[PlannedJob]  # one for each seed
    value: float  # the median of `tune.metric`, in which a run that diverged or failed is the worst

    @property
    def loss(self) -> float:
        """The value, signed so that less is better."""
        tune = self.jobs[0].values["tune"]
        return -self.value if is_maximized(tune["metric"], tune["mode"]) else self.value


@dataclass
class Search:
    """Holds the tuning of one method on one problem."""

    overrides: list[str]
    seeds: list[int]  # on which each setting is tried
    later_seeds: list[int] = field(default_factory=list)  # on which only the best one runs
    is_of_a_study: bool = False
    trials: list[Trial] = field(default_factory=list)

    @property
    def best(self) -> Trial:
        return min(self.trials, key=lambda trial: trial.loss)

    def jobs(self, sweep: Sweep, setting: Setting, stage: str = "trial") -> list[PlannedJob]:
        """Plans a setting's runs: as a "trial", or as the best one, which is "ranked" on the later seeds."""
        record = [f"++tune.stage={stage}"] if self.is_of_a_study else []
        seeds = self.seeds if stage == "trial" else self.later_seeds
        return [sweep.planner.job([*self.overrides, *setting, f"seed={seed}", *record]) for seed in seeds]


def try_settings(sweep: Sweep, proposals: list[tuple[Search, Setting]]) -> None:
    """Runs all these settings at once, and adds each to the trials of its search."""
    planned = [search.jobs(sweep, setting) for search, setting in proposals]
    sweep.launch([job for jobs in planned for job in jobs])
    for (search, setting), jobs in zip(proposals, planned, strict=True):
        value = median(sweep.outcomes[job.folder] for job in jobs)
        search.trials.append(Trial(setting, jobs, float(value)))
    if planned:
        _refuse_what_cannot_be_scored(sweep, planned[0][0].values["tune"]["metric"])


def repeat_best(sweep: Sweep, searches: list[Search]) -> None:
    """Runs each search's best setting on its later seeds. One that has had no trial keeps the setting that it has."""
    jobs = [job for each in searches for job in each.jobs(sweep, each.best.setting if each.trials else [], "ranked")]
    if jobs:
        print(f"Running the best settings on new seeds, in {len(jobs)} runs", flush=True)
        sweep.launch(jobs)


def _refuse_what_cannot_be_scored(sweep: Sweep, metric: str) -> None:
    """Ends the tuning if a trial has yet to end, if no run has the metric, or if all have failed in the same way."""
    outcomes = list(sweep.outcomes.values())
    if any(outcome.status == "busy" for outcome in outcomes):
        raise UserError("Another process is making some of the trials. Run this command again when that has ended.")
    if count := sum(outcome.status == "interrupted" for outcome in outcomes):
        raise UserError(
            f"{count} of the trials ran out of time, so none is chosen yet. To go on from their checkpoints, repeat "
            f"the command with hydra.sweep.dir={sweep.folder}"
        )
    finished = [outcome for outcome in outcomes if outcome.status == "finished"]
    if finished and all(map(math.isinf, finished)):
        raise UserError(f"These runs have no {metric}. Choose another tune.metric, such as train_loss.")
    ends = {(outcome.status, outcome.message) for outcome in outcomes}
    if len(outcomes) > 1 and len(ends) == 1 and outcomes[0].status == "failed":
        raise UserError(outcomes[0].message)
