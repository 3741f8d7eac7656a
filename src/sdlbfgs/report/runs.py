"""Reads run folders, and sorts them into comparisons of curves."""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from sdlbfgs.errors import UserError
from sdlbfgs.report.metrics import measured
from sdlbfgs.run_folder.columns import Row, is_maximized
from sdlbfgs.run_folder.configs import INCIDENTAL, fingerprint, flatten
from sdlbfgs.run_folder.folder import RunFolder

Item = TypeVar("Item")
_NOT_IN_LABELS = (*INCIDENTAL, "seed", "sweep", "name")


@dataclass
class Run:
    """One run folder, as a report has read it."""

    name: str  # the folder, from the report's root
    folder: Path
    config: dict[str, Any]  # under dotted keys
    rows: list[Row]
    result: dict[str, Any]
    has_namesake: bool = False  # whether another class of optimizer has its name

    @property
    def status(self) -> str:
        return self.result["status"]

    @property
    def seed(self) -> int:
        return self.config.get("seed", 0)

    @property
    def method(self) -> str:
        """The name under which it is ranked."""
        names = [str(self.config[key]) for key in ("name", "optimizer.name") if self.config.get(key) is not None]
        target = self.config.get("optimizer._target_")
        return " ".join(names + [f"({target})"] * bool(target and self.has_namesake))

    @property
    def stage(self) -> str | None:
        """The run's part in a study, which is "trial" or "ranked"."""
        return self.config.get("tune.stage")

    @property
    def searched(self) -> list[dict[str, Any]]:
        """Each key that a study drew for it, with its range and its value."""
        return self.config.get("tune.searched") or []

    @property
    def tuned_metric(self) -> str:
        return str(self.config.get("tune.metric", "train_loss"))

    @property
    def data_version(self) -> str:
        return str(self.result.get("data_version") or "")

    @property
    def code_version(self) -> str:
        return str(self.result.get("code_version") or "")

    def digest(self, prefixes: tuple[str, ...]) -> str:
        """Returns a fingerprint of the config's keys that begin with one of the prefixes."""
        return fingerprint({key: value for key, value in self.config.items() if key.startswith(prefixes)})

    def sign(self, metric: str) -> int:
        """Returns the factor that makes less better."""
        return -1 if is_maximized(metric, self.config.get("tune.mode")) else 1

    def end(self, metric: str) -> float:
        """Returns the last value, signed so that less is better. A run that did not finish is the worst."""
        value = self.sign(metric) * self.final(metric)
        return value if self.status == "finished" and not math.isnan(value) else math.inf

    def final(self, metric: str) -> float:
        return self.rows[-1].get(metric, math.nan) if self.rows else math.nan

    def column(self, metric: str) -> np.ndarray:
        return np.array([row.get(metric, math.nan) for row in self.rows], dtype=float)


@dataclass
class Curve:
    """Runs that differ only in their seed."""

    label: str
    runs: list[Run]


@dataclass
class Comparison:
    """Curves of one sweep on one dataset, which share their axes."""

    title: str
    curves: list[Curve]

    @property
    def runs(self) -> list[Run]:
        return [run for curve in self.curves for run in curve.runs]


def find_runs(root: Path) -> list[Run]:
    files = (file for name in ("metrics.csv", "result.json") for file in root.rglob(name))
    folders = sorted({file.parent for file in files if "wandb" not in file.relative_to(root).parts[1:-1]})
    if not folders:
        raise UserError(f"There are no runs under {root}. Name a run folder, or a folder that holds some.")
    names = [path.relative_to(root).as_posix() if path != root else path.name for path in folders]
    runs = list(map(_read, map(RunFolder, folders), names))
    for namesakes in grouped(runs, lambda run: run.method):
        targets = {run.config.get("optimizer._target_") for run in namesakes}
        for run in namesakes:
            run.has_namesake = len(targets) > 1
    return runs


def _read(folder: RunFolder, name: str) -> Run:
    try:
        return Run(name, folder.path, flatten(folder.read_config()), folder.read_rows(), folder.read_result())
    except UserError as error:
        return Run(name, folder.path, {"name": name}, [], {"status": "unreadable", "message": str(error)})


def ranking_metric(runs: list[Run]) -> str:
    """Returns what most of the runs ask to be ranked by, if any has that column."""
    asking = [run for run in runs if run.stage != "trial"] or runs
    ((metric, _),) = Counter(run.tuned_metric for run in asking).most_common(1)
    return metric if any(measured([metric], run.rows) for run in runs) else "train_loss"


def dataset_titles(runs: list[Run]) -> Callable[[Run], str]:
    """A run that failed early does not know its dataset's title, but its neighbours do."""
    titles = {_dataset(run): run.result["dataset"] for run in runs if "dataset" in run.result}
    return lambda run: str(titles.get(_dataset(run)) or run.config.get("dataset.name") or "Other runs")


def compare(runs: list[Run]) -> list[Comparison]:
    dataset_title = dataset_titles(runs)

    def title(run: Run) -> str:
        parts = (run.config.get("sweep.title"), dataset_title(run), run.config.get("sweep.part"))
        return " · ".join(str(part) for part in parts if part)

    ordered = sorted(runs, key=lambda run: _natural(run.config.get("sweep.name")))
    return [Comparison(title(group[0]), curves_of(group)) for group in grouped(ordered, title)]


def grouped(items: Iterable[Item], key: Callable[[Item], Hashable]) -> list[list[Item]]:
    groups: dict[Hashable, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return list(groups.values())


def _dataset(run: Run) -> str:
    return run.digest(("dataset.",))


def differing_keys(runs: list[Run]) -> list[str]:
    keys = dict.fromkeys(key for run in runs for key in run.config if key.partition(".")[0] not in _NOT_IN_LABELS)
    return [key for key in keys if len({_text(run.config.get(key)) for run in runs}) > 1]


def words(config: dict[str, Any], keys: list[str]) -> list[str]:
    return [f"{k.removeprefix('optimizer.').removesuffix('.name')}={_text(config[k])}" for k in keys if k in config]


def curves_of(runs: list[Run]) -> list[Curve]:
    """A label is the run's name, its optimizer, and the keys that differ among that optimizer's runs."""
    labelled = []
    for family in grouped(runs, lambda run: run.method):
        keys = differing_keys(family)
        for run in family:
            order = run.method, [_natural(run.config[key]) for key in keys if key in run.config]
            labelled.append((order, " ".join([run.method, *words(run.config, keys)]), run))
    labelled.sort(key=lambda item: item[0])
    return [Curve(group[0][1], [run for *_, run in group]) for group in grouped(labelled, lambda item: item[1])]


def _text(value: Any) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_text, value))}]"
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def _natural(value: Any) -> tuple[float, str, int, str]:
    """Orders numbers by size, and fig5_9 before fig5_10."""
    if isinstance(value, int | float):
        return value, "", 0, ""
    return math.inf, str(value).rstrip("0123456789"), len(str(value)), str(value)
