"""A study tunes each method on one seed, and then runs its best setting on other seeds, to be ranked."""

import math
import sys

from sdlbfgs.errors import UserError
from sdlbfgs.training.config.components import checked
from sdlbfgs.training.config.composing import with_code_dirs
from sdlbfgs.training.config.schema import parse_config
from sdlbfgs.training.launch.entrants import Drawn, Entrant, entrants_of
from sdlbfgs.training.launch.planning import PlannedJob
from sdlbfgs.training.launch.sweep import Sweep


def run_study(sweep: Sweep, jobs: list[PlannedJob]) -> None:
    """Makes the trials, the ranked runs and the report. Each of the jobs stands for one method on one problem."""
    # Checking a custom optimizer's keywords imports it, and no job has put its folder on the path yet.
    for job in jobs:
        folders = with_code_dirs(parse_config(job.values).code_dirs, sweep.hydra)
        sys.path += [folder for folder in folders if folder not in sys.path]
    entrants = entrants_of(jobs, sweep.planner)
    _announce(sweep, entrants)
    trials = [[_trial(sweep, entrant, drawn) for drawn in entrant.trials] for entrant in entrants]
    sweep.launch([job for of_entrant in trials for job in of_entrant])
    sweep.refuse_absent_metric(jobs[0].values["tune"]["metric"])
    if any(outcome.status == "busy" for outcome in sweep.outcomes.values()):
        raise UserError("Another process is making some of the trials. Run this command again when that has ended.")

    ranked: list[PlannedJob] = []
    may_fail: set[str] = set()
    for entrant, of_entrant in zip(entrants, trials, strict=True):
        best = _best_setting(sweep, entrant, of_entrant)
        if best is None:
            continue
        ranked += [sweep.planner.job(entrant.overrides("ranked", best, seed)) for seed in entrant.seeds]
        may_fail.update(job.folder for job in of_entrant)
    print(f"Running the best settings on new seeds, in {len(ranked)} runs", flush=True)
    sweep.launch(ranked)
    sweep.report()
    sweep.exit_if_incomplete(may_fail)


def _announce(sweep: Sweep, entrants: list[Entrant]) -> None:
    trials = sum(len(entrant.trials) for entrant in entrants)
    ranked = sum(len(entrant.seeds) for entrant in entrants)
    print(f"The study makes {trials + ranked} runs in {sweep.folder}: {trials} trials, and {ranked} on new seeds.")
    for remark in dict.fromkeys(remark for entrant in entrants for remark in entrant.remarks):
        print(remark)
    sys.stdout.flush()


def _trial(sweep: Sweep, entrant: Entrant, drawn: Drawn) -> PlannedJob:
    """Plans one trial, and refuses it if the space has given a key a value that the key cannot take."""
    job = sweep.planner.job(entrant.overrides("trial", drawn, entrant.job.values["seed"]))
    try:
        config = parse_config(job.values)
        checked("optimizer", config.optimizer)
        checked("schedule", config.schedule)
    except UserError as error:
        raise UserError(f"{error} Change the search space of {entrant.name}.") from error
    return job


def _best_setting(sweep: Sweep, entrant: Entrant, trials: list[PlannedJob]) -> Drawn | None:
    """Returns what was drawn for the best trial, or None if all of them diverged or failed."""
    if not trials:
        return []
    losses = [sweep.loss([job]) for job in trials]
    return entrant.trials[losses.index(min(losses))] if min(losses) < math.inf else None
