"""Does what the words of a command ask for: one run, or a sweep. `sdlbfgs-train` and `experiments` both call it."""

import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from sdlbfgs import given
from sdlbfgs.config_folder import users_configs_first
from sdlbfgs.errors import UserError
from sdlbfgs.run_folder.folder import RunFolder
from sdlbfgs.training.config.arguments import for_hydra, for_one_run
from sdlbfgs.training.config.composing import CONFIG_DIR, config_dir_words, given_values, resolved
from sdlbfgs.training.config.mistakes import one_line
from sdlbfgs.training.config.schema import parse_config
from sdlbfgs.training.launch.outcome import Outcome, run_sweep_job
from sdlbfgs.training.launch.ranks import run_job
from sdlbfgs.training.launch.summary import summary_of
from sdlbfgs.training.storage.job import Job

_USER_ERRORS = (UserError, HydraException, OmegaConfBaseException)


class NotFinished(UserError):
    """The run has diverged or was interrupted, and its summary has said so."""


def execute(words: Sequence[str]) -> Path | None:
    """Makes the run or the sweep, and returns its folder, or None for an option such as `--cfg` that only prints.

    Whatever keeps it from finishing raises a `UserError`.
    """
    arguments = for_hydra(list(words))
    objects = given.named_in(" ".join(arguments))
    ends: list[Path | Exception] = []

    def task(cfg: DictConfig) -> Outcome | None:
        given.OBJECTS.update(objects)  # a launcher pickles them with this function
        hydra_config = HydraConfig.get()
        folder = RunFolder(Path(hydra_config.runtime.output_dir))
        command = [*config_dir_words(hydra_config), *for_one_run(hydra_config.overrides.task)]
        if hydra_config.mode == RunMode.MULTIRUN:
            return run_sweep_job(resolved(cfg, hydra_config), folder, Path(hydra_config.sweep.dir).resolve(), command)
        try:
            ends.append(_run_alone(cfg, folder, command))
        except _USER_ERRORS as error:
            ends.append(error)  # raised below, since Hydra would print a line of its own first
        finally:
            with suppress(OSError):
                folder.path.rmdir()  # Hydra made it, and it is still empty if the config was refused
        return None

    with _as_a_command(arguments), users_configs_first(arguments, CONFIG_DIR):
        try:
            hydra.main(str(CONFIG_DIR), "config", version_base="1.3")(task)()
            is_sweep = HydraConfig.initialized() and HydraConfig.get().mode == RunMode.MULTIRUN
            end = Path(HydraConfig.get().sweep.dir) if is_sweep else next(iter(ends), None)
        except _USER_ERRORS as error:
            end = error
    if not isinstance(end, Exception):
        return end
    raise end if isinstance(end, UserError) else UserError(one_line(end, arguments))


@contextmanager
def _as_a_command(arguments: list[str]) -> Iterator[None]:
    """Lets Hydra read these arguments, and leaves the process, and any Hydra of the caller's, as they were."""
    with ExitStack() as undo:
        for holder, name, value in (
            (sys, "argv", [*(sys.argv[:1] or [""]), *arguments]),
            (GlobalHydra.instance(), "hydra", None),
            (HydraConfig.instance(), "cfg", None),
        ):
            undo.callback(setattr, holder, name, getattr(holder, name))
            setattr(holder, name, value)
        if os.environ.get("HYDRA_FULL_ERROR") != "1":
            os.environ["HYDRA_FULL_ERROR"] = "1"  # so that Hydra raises, and the message is ours
            undo.callback(os.environ.pop, "HYDRA_FULL_ERROR")
        yield


def _run_alone(cfg: DictConfig, folder: RunFolder, command: list[str]) -> Path:
    """Makes a run that is no job of a sweep, prints how it ended, and returns its folder."""
    if cfg.sweep.name:
        raise UserError(f"sweep={cfg.sweep.name} is many runs. Add -m to the command, or call experiments.study.")
    if cfg.resume is None:
        job = Job(parse_config(resolved(cfg, HydraConfig.get())), folder, arguments=command)
    else:
        job = _resumed_job(cfg, folder)
        if job.has_finished:
            print(
                f"{job.folder.path} has already finished. To extend it, add a larger budget, as in budget.passes=100."
            )
            return job.folder.path
    if job.is_first:
        job.check_folder_is_free()
    result = run_job(job)
    if job.is_first:
        print(summary_of(result, job.folder, job.config.tune.metric), flush=True)
        if "warning" in result:
            print(f"Warning: {result['warning']}", file=sys.stderr)
    if result["status"] != "finished":
        raise NotFinished(f"The run in {job.folder.path} ended as {result['status']}. {result['message']}")
    return job.folder.path


def _resumed_job(cfg: DictConfig, new_folder: RunFolder) -> Job:
    """Returns the job that `resume=` asks for."""
    from sdlbfgs.training.launch.resumption import plan_resumption

    overrides = HydraConfig.get().overrides
    old = plan_resumption(str(cfg.resume), given_values(resolved(cfg, HydraConfig.get()), overrides.task))
    if old.folder and old.ended:
        result = old.folder.read_result()
        if result["status"] == "diverged":
            raise UserError(f"{old.folder.path} has diverged, so it cannot go on. {result['message']}")
        return Job(old.config, old.folder, has_finished=True)
    names_a_folder = any(override.startswith("hydra.run.dir=") for override in overrides.hydra)
    folder = new_folder if names_a_folder or not old.folder else old.folder
    continues = old.folder is not None and folder.path.resolve() == old.folder.path
    return Job(old.config, folder, checkpoint=old.checkpoint, continues=continues)
