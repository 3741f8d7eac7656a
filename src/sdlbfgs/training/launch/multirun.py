"""Does what `-m` asks for: it makes a study, or else the runs that the arguments list."""

from hydra.core.config_loader import ConfigLoader
from hydra.plugins.launcher import Launcher
from omegaconf import DictConfig

from sdlbfgs.errors import UserError
from sdlbfgs.training.config.arguments import key_of
from sdlbfgs.training.launch.ladder import at_best_values, climb_ladders
from sdlbfgs.training.launch.planning import PlannedJob, distinct
from sdlbfgs.training.launch.study import run_study
from sdlbfgs.training.launch.sweep import Sweep, warn_of_test_metrics


def run_sweep(master: DictConfig, loader: ConfigLoader, launcher: Launcher, arguments: list[str]) -> None:
    """Plans the jobs of the command's arguments, and runs them. `master` is the config of the command itself."""
    sweep = Sweep(master, loader, launcher, arguments)
    jobs = sweep.planner.all_jobs(arguments)
    warn_of_test_metrics(job.values["tune"]["metric"] for job in jobs)
    of_a_study = [job for job in jobs if job.study]
    listed = [job for job in jobs if not job.study]
    study_keys = [key for key in map(key_of, arguments) if key in ("tune.trials", "tune.seeds")]
    if study_keys and not of_a_study:
        raise UserError(f"{study_keys[0]} is for a study. Add sweep=study, or leave it out.")
    if listed:
        _run_listed(sweep, distinct(listed))
    if of_a_study:
        run_study(sweep, of_a_study)


def _run_listed(sweep: Sweep, jobs: list[PlannedJob]) -> None:
    """Makes the runs, then those that tune their step sizes if the sweep asks for that, and then the report."""
    print(f"Sweeping {len(jobs)} runs into {sweep.folder}", flush=True)
    first_seed = min(job.values["seed"] for job in jobs)
    after_tuning = [job for job in jobs if job.on_first_seed and job.values["seed"] != first_seed]
    at_once = [job for job in jobs if job not in after_tuning]
    sweep.launch(at_once)
    best = climb_ladders(sweep, at_once)
    if after_tuning:
        print("Running the other seeds at the best step sizes", flush=True)
        sweep.launch([at_best_values(sweep, job, best) for job in after_tuning])
    sweep.report()
    sweep.exit_if_incomplete()
