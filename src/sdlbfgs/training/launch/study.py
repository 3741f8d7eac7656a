"""A study tunes each method on one seed, and then runs its best setting on other seeds, to be ranked."""

import math
import sys

from sdlbfgs.errors import UserError
from sdlbfgs.training.config.schema import parse_config
from sdlbfgs.training.launch.entrants import Entrant, entrants_of
from sdlbfgs.training.launch.planning import PlannedJob
from sdlbfgs.training.launch.sweep import Sweep
from sdlbfgs.training.launch.tuner import Search, repeat_best, try_settings
from sdlbfgs.training.run.components import checked
from sdlbfgs.training.run.targets import add_code_dirs


def run_study(sweep: Sweep, jobs: list[PlannedJob]) -> set[str]:
    """Makes the trials and the ranked runs. Each of the jobs stands for one method on one problem.

    Returns the folders of the trials whose failure is a result, since their method has a better one.
    """
    for job in jobs:  # checking a target's keywords imports it, and no run has put its folder on the path yet
        add_code_dirs(parse_config(job.values))
    entrants = entrants_of(jobs, sweep.planner)
    searches = [_search(sweep, entrant) for entrant in entrants]
    _announce(sweep, entrants)
    pairs = zip(searches, entrants, strict=True)
    try_settings(sweep, [(search, entrant.setting(drawn)) for search, entrant in pairs for drawn in entrant.trials])
    hopeful = [search for search in searches if not search.trials or search.best.loss < math.inf]
    sweep.progress.total = len(sweep.outcomes)
    repeat_best(sweep, hopeful)
    return {job.folder for search in hopeful for trial in search.trials for job in trial.jobs}


def _announce(sweep: Sweep, entrants: list[Entrant]) -> None:
    trials = sum(len(entrant.trials) for entrant in entrants)
    ranked = sum(len(entrant.seeds) for entrant in entrants)
    sweep.progress.total = len(sweep.outcomes) + trials + ranked
    print(f"The study makes {trials + ranked} runs in {sweep.folder}: {trials} trials, and {ranked} on new seeds.")
    for remark in dict.fromkeys(remark for entrant in entrants for remark in entrant.remarks):
        print(remark)
    sys.stdout.flush()


def _search(sweep: Sweep, entrant: Entrant) -> Search:
    """Returns an entrant's search, and refuses it if the space has given a key a value that the key cannot take."""
    seed = entrant.job.values["seed"]
    one_split = [f"split_seed={seed}"] if entrant.job.values["split_seed"] is None else []
    search = Search([*entrant.job.overrides, *one_split], [seed], entrant.seeds, is_of_a_study=True)
    for drawn in entrant.trials:
        (job,) = search.jobs(sweep, entrant.setting(drawn))
        try:
            config = parse_config(job.values)
            for kind in {each["key"].partition(".")[0] for each in drawn} & {
                "optimizer",
                "schedule",
                "model",
                "dataset",
            }:
                checked(kind, getattr(config, kind))
        except UserError as error:
            raise UserError(f"{error} Change the search space of {entrant.name}.") from error
    return search
