"""What `-m` does with its arguments: it makes a study, or else the runs that they list."""

from hydra.core.config_loader import ConfigLoader
from hydra.plugins.launcher import Launcher
from omegaconf import DictConfig

from sdlbfgs.errors import UserError
from sdlbfgs.training.launch.ladder import run_listed
from sdlbfgs.training.launch.planning import key_of
from sdlbfgs.training.launch.study import run_study
from sdlbfgs.training.launch.sweep import Sweep, warn_of_test_metrics


def run_sweep(master: DictConfig, loader: ConfigLoader, launcher: Launcher, arguments: list[str]) -> None:
    sweep = Sweep(master, loader, launcher, arguments)
    jobs = sweep.planner.all_jobs(arguments)
    warn_of_test_metrics(job.values["tune"]["metric"] for job in jobs)
    of_a_study = [job for job in jobs if job.study]
    listed = [job for job in jobs if not job.study]
    if not of_a_study and (keys := [key for key in map(key_of, arguments) if key in ("tune.trials", "tune.seeds")]):
        raise UserError(f"{keys[0]} is for a study. Add sweep=study, or leave it out.")
    if listed:
        run_listed(sweep, listed)
    if of_a_study:
        run_study(sweep, of_a_study)
