"""Sweeps: expands overrides and named sweeps into jobs, launches them, and builds the report."""

import sys
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.config_loader import ConfigLoader
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import ConfigCompositionException
from hydra.plugins.launcher import Launcher
from omegaconf import DictConfig, OmegaConf

from sdlbfgs.data.download import data_path
from sdlbfgs.errors import UserError
from sdlbfgs.run_folder import fingerprint
from sdlbfgs.training.config.composing import GROUP_KEYS, resolved, unknown_key
from sdlbfgs.training.storage.job import is_first_process

_DEFAULT_SUBDIR = "${hydra.job.num}"


def run_sweep(master: DictConfig, loader: ConfigLoader, launcher: Launcher, arguments: list[str]) -> None:
    folder = Path(master.hydra.sweep.dir)
    if "resume" in map(_key, arguments):
        raise UserError("resume is for one run. To go on with a sweep, repeat its command with hydra.sweep.dir=FOLDER.")
    jobs = _Planner(master, loader).jobs(arguments)
    print(f"Sweeping {len(jobs)} runs into {folder}", flush=True)
    try:
        statuses = Counter(job.return_value for job in launcher.launch(jobs, initial_job_idx=0))
    except Exception as error:  # jobs catch their own errors, so a worker died or the launcher is misconfigured
        reason = str(error).strip().partition("\n")[0]
        raise UserError(f"The launcher stopped: {reason} Add hydra.sweep.dir={folder} to go on from here.") from error
    print(", ".join(f"{count} {status}" for status, count in statuses.items()))

    from sdlbfgs.report.page import build_report

    if is_first_process():
        print(f"The report is {build_report(folder)}")
    if statuses.keys() - {"finished", "diverged"}:
        sys.exit(
            "Error: Not all runs ended. The report says why; the same command, into this folder, tries them again."
        )


class _Planner:
    def __init__(self, master: DictConfig, loader: ConfigLoader) -> None:
        self._master, self._loader = master, loader
        self._parser = OverridesParser.create(config_loader=loader)

    def jobs(self, arguments: list[str]) -> list[list[str]]:
        jobs, used = {}, set()
        for overrides in self._combinations(arguments):
            cfg, overrides = self._compose(overrides)
            used |= set(map(_key, overrides))
            jobs[_folder_name(cfg)] = overrides
        if unused := [key for key in map(_key, arguments) if key not in used]:
            raise ConfigCompositionException(f"Could not override '{unused[0]}'.")
        if OmegaConf.to_container(self._master.hydra.sweep)["subdir"] != _DEFAULT_SUBDIR:  # type: ignore[index,call-overload]
            return list(jobs.values())
        return [[*overrides, f"hydra.sweep.subdir='{name}'"] for name, overrides in jobs.items()]

    def _combinations(self, arguments: list[str]) -> Iterator[list[str]]:
        """The command line wins over a named sweep's own settings."""
        own = [argument for argument in arguments if _key(argument) != "sweep"]
        choices = self._expand([argument for argument in arguments if _key(argument) == "sweep"])
        lines = [line for choice in choices for line in self._lines(choice)]
        if any("dataset=rcv1" in line for line in lines) and ("dataset=reuters" in own or self._lacks_rcv1(own)):
            own = [argument for argument in own if argument != "dataset=reuters"]
            lines = [["dataset=reuters" if word == "dataset=rcv1" else word for word in line] for line in lines]
        if any(_key(argument).startswith("budget.") for argument in own):
            lines = [[word for word in line if not word.startswith("budget.")] for line in lines]
        for line in lines:
            yield from self._expand([*line, *own])

    def _lines(self, choice: list[str]) -> Iterator[list[str]]:
        sweep = self._loader.load_sweep_config(self._master, choice).sweep
        if not sweep.parts and not sweep.include:
            yield choice
        for name in sweep.include:
            yield from self._lines([f"sweep={name}"])
        for number, part in enumerate(sweep.parts):
            for run in part.runs:
                yield [*choice, f"sweep.part={number}", *sweep.common.split(), *run.split()]

    def _lacks_rcv1(self, own: list[str]) -> bool:
        from sdlbfgs.data.newswire import RCV1_FILE

        file = data_path(self._master.data_dir) / RCV1_FILE
        if file.exists() or "dataset" in map(_key, own):
            return False
        print(f"Reuters-21578 stands in for RCV1, since there is no {file}")
        return True

    def _expand(self, arguments: list[str]) -> list[list[str]]:
        return BasicSweeper.split_arguments(self._parser.parse_overrides(arguments), None)[0]

    def _compose(self, overrides: list[str]) -> tuple[DictConfig, list[str]]:
        """Leaves out keys that this job's optimizer, dataset or model lacks: they are meant for the other jobs."""
        try:
            return self._loader.load_sweep_config(self._master, overrides), overrides
        except ConfigCompositionException as error:
            key = unknown_key(error) or ""
            if not key.startswith(GROUP_KEYS) or key not in map(_key, overrides):
                raise
            return self._compose([override for override in overrides if _key(override) != key])


def _key(override: str) -> str:
    return override.partition("=")[0]


def _folder_name(cfg: DictConfig) -> str:
    """The same config always gets the same folder, and another config gets another."""
    values = resolved(cfg)
    words = (values["optimizer"].get("name"), values["dataset"].get("name"), f"seed{values['seed']}")
    name = "-".join(word for word in words if isinstance(word, str) and word.isidentifier())
    group = values["sweep"]["name"]
    return f"{group + '/' if group and group.isidentifier() else ''}{name}-{fingerprint(values)}"
