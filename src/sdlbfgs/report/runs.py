"""Reads run folders, and sorts them into comparisons of curves."""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from sdlbfgs.errors import UserError
from sdlbfgs.report.metrics import measured
from sdlbfgs.run_folder.columns import Row, answer_row, is_maximized
from sdlbfgs.run_folder.configs import INCIDENTAL, fingerprint, flatten
from sdlbfgs.run_folder.folder import RunFolder, run_folders

Item = TypeVar("Item")
_NOT_IN_LABELS = (*INCIDENTAL, "seed", "sweep", "name")


@dataclass
class Run:
    """Holds what a report has read from one run folder."""

    name: str  # the folder, from the report's root
    folder: Path
    config: dict[str, Any]  # under dotted keys
    rows: list[Row]
    result: dict[str, Any]
    has_namesake: bool = False  # whether another class of optimizer has its name
    label: str | None = None  # the reader's own name for its method
    stored_trials: int | None = None  # the trials that chose its setting, if it comes from a table of stored results

    @property
    def status(self) -> str:
        return self.result["status"]

    @property
    def seed(self) -> int:
        return self.config.get("seed", 0)

    @property
    def method(self) -> str:
        """Returns the name under which the run is ranked."""
        return self.label or self.own_name

    @property
    def own_name(self) -> str:
        names = [str(self.config[key]) for key in ("name", "optimizer.name") if self.config.get(key) is not None]
        target = self.config.get("optimizer._target_")
        if target and self.has_namesake:
            names.append(f"({target})")
        return " ".join(names)

    @property
    def stage(self) -> str | None:
        """Returns the run's part in a study, which is "trial" or "ranked", or None outside a study."""
        return self.config.get("tune.stage")

    @property
    def searched(self) -> list[dict[str, Any]]:
        """Returns each key that a study drew for the run, with its range and its value."""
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
        """Returns the answer's value, signed so that less is better. A run that did not finish is the worst."""
        value = self.sign(metric) * self.final(metric)
        return value if self.status == "finished" and not math.isnan(value) else math.inf

    def final(self, metric: str) -> float:
        """Returns the value of the run's answer, which is its last evaluation or its best, or else NaN."""
        return self.answer.get(metric, math.nan)

    @cached_property
    def answer(self) -> Row:
        return answer_row(self.rows, self.result.get("best_step")) if self.rows else {}

    def column(self, metric: str) -> np.ndarray:
        return np.array([row.get(metric, math.nan) for row in self.rows], dtype=float)


@dataclass
class Curve:
    """Holds runs that differ only in their seed."""

    label: str
    runs: list[Run]


@dataclass
class Comparison:
    """Holds the curves of one sweep on one dataset, which share their axes."""

    title: str
    curves: list[Curve]

    @property
    def runs(self) -> list[Run]:
        return [run for curve in self.curves for run in curve.runs]


def find_runs(root: Path) -> list[Run]:
    """Reads all the run folders under `root`. One that cannot be read gets the status "unreadable"."""
    folders = run_folders(root)
    if not folders:
        raise UserError(f"There are no runs under {root}. Name a run folder, or a folder that holds some.")
    runs = [_read(each, root.name if each.path == root else each.path.relative_to(root).as_posix()) for each in folders]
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


def searched_keys(runs: list[Run]) -> list[str]:
    """Returns the keys that a study or Optuna has drawn for any of the runs."""
    return sorted({drawn["key"] for run in runs for drawn in run.searched})


def ranking_metric(runs: list[Run]) -> str:
    """Returns the metric by which most runs ask to be ranked, or the objective if none has that column."""
    asking = [run for run in runs if run.stage != "trial"] or runs
    ((metric, _),) = Counter(run.tuned_metric for run in asking).most_common(1)
    return metric if any(measured([metric], run.rows) for run in runs) else "train_loss"


def dataset_titles(runs: list[Run]) -> Callable[[Run], str]:
    """Returns a function that gives the title of a run's dataset.

    A run that failed early does not know that title, so it takes it from another run on the same dataset.
    """
    titles = {_dataset_digest(run): run.result["dataset"] for run in runs if "dataset" in run.result}
    return lambda run: str(titles.get(_dataset_digest(run)) or run.config.get("dataset.name") or "Other runs")


def compare(runs: list[Run]) -> list[Comparison]:
    """Sorts runs into comparisons: one for each sweep, dataset and part."""
    dataset_title = dataset_titles(runs)

    def title(run: Run) -> str:
        parts = (run.config.get("sweep.title"), dataset_title(run), run.config.get("sweep.part"))
        return " · ".join(str(part) for part in parts if part)

    ordered = sorted(runs, key=lambda run: _natural(run.config.get("sweep.name")))
    return [Comparison(title(group[0]), curves_of(group)) for group in grouped(ordered, title)]


def grouped(items: Iterable[Item], key: Callable[[Item], Hashable]) -> list[list[Item]]:
    """Returns the items in groups of equal key. Groups and items keep the order in which they first occur."""
    groups: dict[Hashable, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return list(groups.values())


def _dataset_digest(run: Run) -> str:
    return run.digest(("dataset.",))


def differing_keys(runs: list[Run]) -> list[str]:
    """Returns the config keys on which the runs disagree, without those that labels never show."""
    keys = dict.fromkeys(key for run in runs for key in run.config if key.partition(".")[0] not in _NOT_IN_LABELS)
    return [key for key in keys if len({_text(run.config.get(key)) for run in runs}) > 1]


def words(config: dict[str, Any], keys: list[str]) -> list[str]:
    """Returns `key=value` for each of the keys that the config has, with the key shortened for a label."""
    found = []
    for key in keys:
        if key in config:
            short = key.removeprefix("optimizer.").removesuffix(".name")
            found.append(f"{short}={_text(config[key])}")
    return found


def curves_of(runs: list[Run]) -> list[Curve]:
    """Groups runs into curves, in the order of their methods and settings.

    A curve's label is its method's name, and the keys that differ among that method's runs.
    """
    labelled = []
    for of_method in grouped(runs, lambda run: run.method):
        keys = differing_keys(of_method)
        for run in of_method:
            order = run.method, [_natural(run.config[key]) for key in keys if key in run.config]
            label = " ".join([run.method, *words(run.config, keys)])
            labelled.append((order, label, run))
    curves: dict[str, Curve] = {}
    for _, label, run in sorted(labelled, key=lambda item: item[0]):
        curves.setdefault(label, Curve(label, [])).runs.append(run)
    return list(curves.values())


def _text(value: Any) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_text, value))}]"
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def _natural(value: Any) -> tuple[float, str, int, str]:
    """Returns a key that sorts numbers by size, and fig5_9 before fig5_10."""
    if isinstance(value, int | float):
        return value, "", 0, ""
    return math.inf, str(value).rstrip("0123456789"), len(str(value)), str(value)
