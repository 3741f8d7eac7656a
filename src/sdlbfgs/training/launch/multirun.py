"""Does what `-m` asks for: it makes a study, or else the runs that the arguments list."""

from hydra.core.config_loader import ConfigLoader
from hydra.plugins.launcher import Launcher
from omegaconf import DictConfig

from sdlbfgs.errors import UserError
from sdlbfgs.training.config.arguments import key_of
from sdlbfgs.training.launch.ladder import climb_ladders
from sdlbfgs.training.launch.planning import PlannedJob, Planner, distinct
from sdlbfgs.training.launch.study import run_study
from sdlbfgs.training.launch.submission import submitted
from sdlbfgs.training.launch.sweep import Sweep, warn_of_test_metrics

_OF_A_STUDY = ("tune.trials", "tune.seeds", "tune.search.")


def run_sweep(master: DictConfig, loader: ConfigLoader, launcher: Launcher, arguments: list[str]) -> None:
    """Plans the jobs of the command's arguments, and runs them. `master` is the config of the command itself."""
    sweep = Sweep(master, loader, launcher, arguments)
    jobs = _with_equal_costs(sweep.planner.all_jobs(arguments), sweep.planner)
    if "optimizer" in map(key_of, arguments):
        jobs = submitted(sweep, jobs)
    warn_of_test_metrics(job.values["tune"]["metric"] for job in jobs)
    of_a_study = [job for job in jobs if job.study]
    listed = distinct([job for job in jobs if not job.study])
    study_keys = [key.lstrip("+") for key in map(key_of, arguments) if key.lstrip("+").startswith(_OF_A_STUDY)]
    if study_keys and not of_a_study:
        raise UserError(f"{study_keys[0]} is for a study. Add sweep=study, or leave it out.")
    if listed:
        print(f"Sweeping {len(listed)} runs into {sweep.folder}", flush=True)
        sweep.progress.total = len(listed)
        climb_ladders(sweep, listed)
    may_fail = run_study(sweep, of_a_study) if of_a_study else set()
    sweep.report()
    sweep.refuse_unended(may_fail)


def _with_equal_costs(jobs: list[PlannedJob], planner: Planner) -> list[PlannedJob]:
    """Takes the limit on steps out of a problem's own budget, if the jobs' steps differ in what they cost."""
    kinds_of_step = {(job.values["optimizer"].get("name"), job.values["batch_size"]) for job in jobs}

    def equalized(job: PlannedJob) -> PlannedJob:
        budget = job.values["budget"]
        others = [f"budget.{key}={budget[key]}" for key in ("sfo", "passes") if budget[key]]
        is_unequal = job.has_default_budget and budget["steps"] and (job.study or len(kinds_of_step) > 1)
        return planner.job([*job.overrides, *others]) if is_unequal and others else job

    return list(map(equalized, jobs))
