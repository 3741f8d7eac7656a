"""Reads run folders, and sorts them into comparisons of curves."""

import math
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from sdlbfgs.errors import UserError
from sdlbfgs.run_folder import INCIDENTAL, Row, RunFolder, fingerprint, flatten

Item = TypeVar("Item")
_NOT_IN_LABELS = (*INCIDENTAL, "seed", "sweep", "name")


@dataclass
class Run:
    name: str  # the folder, from the report's root
    config: dict[str, Any]  # under dotted keys
    rows: list[Row]
    result: dict[str, Any]

    @property
    def status(self) -> str:
        return self.result["status"]

    def final(self, metric: str) -> float:
        return self.rows[-1][metric] if self.rows else math.nan

    def column(self, metric: str) -> np.ndarray:
        return np.array([row[metric] for row in self.rows], dtype=float)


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


def find_runs(root: Path) -> list[Run]:
    files = (file for name in ("metrics.csv", "result.json") for file in root.rglob(name))
    folders = sorted({file.parent for file in files if "wandb" not in file.relative_to(root).parts[1:-1]})
    if not folders:
        raise UserError(f"There are no runs under {root}. Name a run folder, or a folder that holds some.")
    return [
        _read(RunFolder(path), path.relative_to(root).as_posix() if path != root else path.name) for path in folders
    ]


def _read(folder: RunFolder, name: str) -> Run:
    try:
        return Run(name, flatten(folder.read_config()), folder.read_rows(), folder.read_result())
    except UserError as error:
        return Run(name, {"name": name}, [], {"status": "unreadable", "message": str(error)})


def compare(runs: list[Run]) -> list[Comparison]:
    # A run that failed early does not know its dataset's title, but its neighbours do.
    titles = {_dataset(run): run.result["dataset"] for run in runs if "dataset" in run.result}

    def title(run: Run) -> str:
        dataset = titles.get(_dataset(run)) or run.config.get("dataset.name") or "Other runs"
        parts = (run.config.get("sweep.title"), dataset, run.config.get("sweep.part"))
        return " · ".join(str(part) for part in parts if part)

    ordered = sorted(runs, key=lambda run: _natural(run.config.get("sweep.name")))
    return [Comparison(title(group[0]), _curves(group)) for group in grouped(ordered, title)]


def grouped(items: Iterable[Item], key: Callable[[Item], Hashable]) -> list[list[Item]]:
    groups: dict[Hashable, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return list(groups.values())


def _dataset(run: Run) -> str:
    return fingerprint({key: value for key, value in run.config.items() if key.startswith("dataset.")})


def _curves(runs: list[Run]) -> list[Curve]:
    """A label is the run's name, its optimizer, and the keys that differ among that optimizer's runs."""
    labelled = []
    for family in grouped(runs, lambda run: (run.config.get("name"), run.config.get("optimizer.name"))):
        keys = dict.fromkeys(key for run in family for key in run.config if key.partition(".")[0] not in _NOT_IN_LABELS)
        differing = [key for key in keys if len(grouped(family, lambda run, key=key: _text(run.config.get(key)))) > 1]  # type: ignore[misc]
        for run in family:
            head = [str(run.config[key]) for key in ("name", "optimizer.name") if run.config.get(key) is not None]
            settings = [(key, run.config[key]) for key in differing if key in run.config]
            words = [f"{key.removeprefix('optimizer.').removesuffix('.name')}={_text(v)}" for key, v in settings]
            labelled.append(((head, [_natural(value) for _, value in settings]), " ".join(head + words), run))
    labelled.sort(key=lambda item: item[0])
    return [Curve(group[0][1], [run for *_, run in group]) for group in grouped(labelled, lambda item: item[1])]


def _text(value: Any) -> str:
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def _natural(value: Any) -> tuple[float, str, int, str]:
    """Orders numbers by size, and fig5_9 before fig5_10."""
    if isinstance(value, int | float):
        return value, "", 0, ""
    return math.inf, str(value).rstrip("0123456789"), len(str(value)), str(value)
