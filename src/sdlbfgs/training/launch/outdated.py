"""Sets aside a sweep's earlier runs whose code or data has changed, so that they are neither reused nor ranked."""

import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from sdlbfgs.errors import UserError
from sdlbfgs.run_folder.configs import fingerprint, flatten, skips_objective
from sdlbfgs.run_folder.folder import OUTDATED, RUN, SET_ASIDE_MARK, FolderInUse, RunFolder, run_folders
from sdlbfgs.run_folder.writing import writing
from sdlbfgs.training.config.schema import Config, parse_config
from sdlbfgs.training.launch.planning import PlannedJob
from sdlbfgs.training.storage.code_version import code_version, files_version, own_version

_OF_ITS_KIND = ("sweep.name", "dataset.name", "dataset._target_", "model.name", "model._target_")
_LONGEST_WAIT = 600  # seconds
_EXPLANATION = "The code or the data of these runs has changed since they were made, so reports leave them out.\n"


class EarlierRuns:
    """Checks the runs that a sweep's folder held at the start, as far as they would be ranked with its jobs."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._unchecked: dict[tuple[Any, ...], list[tuple[RunFolder, dict[str, Any]]]] = {}
        self._data_versions: dict[str, str] = {}
        for run in run_folders(folder):
            with suppress(UserError):  # the report names a damaged run
                values = run.read_config()
                self._unchecked.setdefault(_kind(values), []).append((run, values))

    def set_aside_outdated(self, jobs: list[PlannedJob], is_first: bool) -> None:
        """Moves the outdated runs of these jobs' kinds. Any rank but the first waits until that has moved them."""
        kinds = dict.fromkeys(_kind(job.values) for job in jobs)
        runs = [each for kind in kinds for each in self._unchecked.pop(kind, [])]
        home = self._folder / OUTDATED / time.strftime("%Y-%m-%d-%H-%M-%S")
        metrics = {_kind(job.values): job.values["tune"]["metric"] for job in jobs}
        changes = []
        for run, values in runs:
            change = run.path != self._folder and self._change(run, values, metrics[_kind(values)])
            if change and not is_first:
                _wait_until_moved(run)
            elif change and self._move(run, home):
                changes.append(change)
        if changes:
            print(
                f"Warning: {len(changes)} earlier runs are not reused, since {' and '.join(dict.fromkeys(changes))} "
                f"changed. They are now in {home}",
                flush=True,
            )

    def _change(self, run: RunFolder, values: dict[str, Any], metric: str) -> str | None:
        """Names what has changed since the run was made, if anything has."""
        recorded = _versions_of(run)
        if recorded is None:
            return None
        code_then, data_then = recorded
        if not code_then.startswith(own_version()):
            return "sdlbfgs"
        if skips_objective(values["tune"]) and not skips_objective(values["tune"] | {"metric": metric}):
            return "tune.metric"
        config = parse_config(values)
        _import_targets(config)
        if differences := set(code_then.split(", ")) ^ set(code_version(config).split(", ")):
            names = sorted({part.rpartition(" ")[0].removeprefix("sdlbfgs.given.") for part in differences})
            return f"the code of {', '.join(names)}"
        return None if self._data_version(config) in (None, data_then) else "the data"

    def _data_version(self, config: Config) -> str | None:
        """Returns the version that a run would record now, or None if the config alone decides the data."""
        if "_target_" not in config.dataset:
            return files_version(config)
        from sdlbfgs.training.loop.trainer import quiet_lightning
        from sdlbfgs.training.run.build import build_problem

        seed = config.seed if config.split_seed is None else config.split_seed
        uses = config.is_own, config.evaluations, config.trainer.precision, config.split_seed is None
        key = fingerprint({"dataset": config.dataset, "seed": seed, "uses": uses})
        if key not in self._data_versions:
            on_cpu = config.trainer.model_copy(update={"accelerator": "cpu", "devices": 1, "num_nodes": 1})
            with quiet_lightning():
                problem = build_problem(config.model_copy(update={"trainer": on_cpu}))
            problem.dataset.close()
            self._data_versions[key] = problem.data_version
        return self._data_versions[key]

    def _move(self, run: RunFolder, home: Path) -> bool:
        """Moves a run under `home`, unless another process is making it."""
        target = home / run.path.relative_to(self._folder)
        while target.exists():
            target = target.with_name(f"{target.name}+")
        try:
            with run.locked(), writing(target):
                target.parent.mkdir(parents=True, exist_ok=True)
                (home.parent / SET_ASIDE_MARK).write_text(_EXPLANATION, "utf-8")
                run.path.rename(target)
        except FolderInUse:
            return False
        return True


def _wait_until_moved(run: RunFolder) -> None:
    outdated = _versions_of(run)
    deadline = time.monotonic() + _LONGEST_WAIT
    while outdated and _versions_of(run) == outdated:
        if time.monotonic() > deadline:
            raise UserError(f"The first rank has not set aside {run.path}, which is out of date. Move it away.")
        time.sleep(0.2)


def _kind(values: dict[str, Any]) -> tuple[Any, ...]:
    return tuple(map(flatten(values).get, _OF_ITS_KIND))


def _import_targets(config: Config) -> None:
    """Imports the user's modules as a run does, since they may add to the path on which their own imports lie."""
    from sdlbfgs.training.run.components import checked
    from sdlbfgs.training.run.targets import add_code_dirs

    add_code_dirs(config)
    for kind in ("optimizer", "dataset", "model"):
        if "_target_" in getattr(config, kind):
            with suppress(UserError):  # its code has changed then
                checked(kind, getattr(config, kind))


def _versions_of(run: RunFolder) -> tuple[str, str] | None:
    """Returns the versions of a run's code and data, or None if it has no result or checkpoint that could be reused."""
    try:
        record = run.read_result()
        if record["status"] not in ("finished", "diverged", "interrupted"):
            from sdlbfgs.training.storage.checkpoint import load_checkpoint

            record = load_checkpoint(run.checkpoint_file)[RUN]
    except UserError:
        return None
    return record.get("code_version", ""), record.get("data_version", "")
