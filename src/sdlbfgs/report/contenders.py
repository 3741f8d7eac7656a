"""A method on one problem: the settings that it tried, and the one at which it is ranked."""

import math
from dataclasses import dataclass, field
from statistics import median
from typing import Any

from sdlbfgs.report.runs import Curve, Run, curves_of, differing_keys, grouped, words
from sdlbfgs.run_folder.configs import LATER_KEYS
from sdlbfgs.run_folder.folder import NO_MATRIX

EDGE = 0.1  # the share of a search range, at either end, that counts as its edge
_TUNED = ("optimizer.", "schedule.", "warm_start.", "batch_size")
_WITHOUT_BATCHES = ("sdlbfgs_auto", "ssbroyden", "levenberg_marquardt", "lbfgs")  # which ignore the schedule too


@dataclass
class Contender:
    """One method on one problem."""

    name: str
    settings: list[Curve]  # all that were tried, the best first
    runs: list[Run]  # on which it is ranked. In a study there are none until a trial has finished and been repeated.
    trials: list[Run] = field(default_factory=list)  # of a study

    @property
    def best(self) -> Curve:
        return Curve(self.name, self.runs)

    @property
    def example(self) -> Run:
        """One run at the best setting."""
        return (self.runs or self.settings[0].runs)[0]

    @property
    def is_of_a_study(self) -> bool:
        return self.example.stage is not None

    def median_end(self, metric: str) -> float:
        return median_end(self.runs, metric)

    def setting(self, differing: list[str]) -> str:
        """Returns the method's own keys, and those of the keys in `differing`, which not all runs share."""
        config = self.example.config
        name = None if "optimizer._target_" in config else config.get("optimizer.name")
        implied = {"name": config.get("optimizer.name"), "_target_": config.get("optimizer._target_")}
        implied |= {"full_batch": False, **LATER_KEYS.get(("optimizer", str(name)), {})}
        varied = differing_keys([curve.runs[0] for curve in self.settings])
        own = [
            key
            for key, value in config.items()
            if key.startswith("optimizer.") and value not in (None, implied.get(key.removeprefix("optimizer.")))
        ]
        schedule = [key for key in config if key.startswith("schedule.")]
        others = [key for key in differing if not key.startswith(("optimizer.", "schedule."))]
        keys = list(dict.fromkeys([*own, *schedule, *varied, *others]))
        if name in _WITHOUT_BATCHES:
            keys = [key for key in keys if not key.startswith(("schedule.", "batch_size"))]
        if name and config.get("optimizer.adaptive"):
            keys = [key for key in keys if key != "optimizer.delta"]  # it plays no part there
        return " ".join(words(config, keys))

    def edges(self) -> str:
        """Returns a phrase for each key whose best value lies at the edge of what was tried."""
        return "; ".join(self._edges_of_ranges() if self.is_of_a_study else self._edges_of_grid())

    def note(self) -> str:
        """Returns what a reader must know of its row."""
        if not self.runs:
            if any(math.isfinite(trial.end(trial.tuned_metric)) for trial in self.trials):
                return "It has not run on new seeds yet."
            if any(trial.status == "finished" for trial in self.trials):
                return f"None of its trials has a value of {self.example.tuned_metric}."
            return "All its trials diverged or failed."
        return NO_MATRIX if any(NO_MATRIX in run.result.get("message", "") for run in self.runs) else ""

    def _edges_of_ranges(self) -> list[str]:
        marks = []
        for drawn in self.example.searched if self.runs else []:
            if (position := position_in_range(drawn)) is None:
                continue
            tried = [each["value"] for trial in self.trials for each in trial.searched if each["key"] == drawn["key"]]
            key = drawn["key"].removeprefix("optimizer.")
            can_fall = drawn.get("uniform", [None])[0] != 0  # zero turns a thing off, and is no edge
            if position > 1 - EDGE or (position < EDGE and can_fall):
                marks.append(f"{key} is near the {'upper' if position > EDGE else 'lower'} end of its range")
            elif side := _side(drawn["value"], tried, can_fall):
                marks.append(f"{key} is the {side} tried")
        return marks

    def _edges_of_grid(self) -> list[str]:
        best, *others = configs = [curve.runs[0].config for curve in self.settings]
        keys = differing_keys([curve.runs[0] for curve in self.settings])
        marks = []
        for key in (key for key in keys if key.startswith(_TUNED) and _is_size(best.get(key))):
            alike = [other for other in others if all(other.get(k) == best.get(k) for k in keys if k != key)]
            tried = [config[key] for config in ([best, *alike] if alike else configs) if _is_size(config.get(key))]
            if side := _side(best[key], tried, can_fall=all(config.get(key) != 0 for config in configs)):
                marks.append(f"{key.removeprefix('optimizer.')} is the {side} tried")
        return marks


def contender_of(runs: list[Run], metric: str) -> Contender:
    """Chooses one method's setting: in a study by its trials, and otherwise by the median of the metric."""
    if of_a_study := [run for run in runs if run.stage]:
        return _from_study(of_a_study)
    settings = [Curve(each.label, _once_a_seed(each.runs, metric)) for each in curves_of(runs)]

    # A try on one seed would often beat a median by luck, so it yields to the setting that its sweep repeated.
    def start(run: Run) -> tuple[str | None, int]:
        return run.config.get("sweep.name"), run.seed

    chosen = [each for each in settings if len(each.runs) > 1 and math.isfinite(median_end(each.runs, metric))]
    repeated = {start(run) for each in chosen for run in each.runs}
    settings.sort(key=lambda each: (len(each.runs) == 1 and start(each.runs[0]) in repeated, order(each.runs, metric)))
    return Contender(runs[0].method, settings, settings[0].runs)


def median_end(runs: list[Run], metric: str) -> float:
    return median(run.end(metric) for run in runs) if runs else math.inf


def order(runs: list[Run], metric: str) -> tuple[float, float]:
    """Returns a key that sorts by the median, and then by the sum."""
    return median_end(runs, metric), sum(run.end(metric) for run in runs)


def position_in_range(drawn: dict[str, Any]) -> float | None:
    """Returns where a drawn value lies in its range, from 0 to 1, or None for a choice."""
    if "choice" in drawn:
        return None
    low, high = drawn.get("log") or drawn["uniform"]
    if "log" in drawn:
        return math.log(drawn["value"] / low) / math.log(high / low)
    return (drawn["value"] - low) / (high - low)


def _from_study(runs: list[Run]) -> Contender:
    """More trials may find a new best setting. The runs of the earlier one are then no longer ranked."""

    def at_stage(stage: str, runs: list[Run]) -> list[Run]:
        return [run for run in runs if run.stage == stage]

    trials = at_stage("trial", runs)
    metric = (trials or runs)[0].tuned_metric

    def merit(setting: Curve) -> tuple[bool, float, int]:
        ranked = at_stage("ranked", setting.runs)
        return not ranked, median_end(at_stage("trial", setting.runs), metric), -len(ranked)

    settings = sorted(curves_of(runs), key=merit)
    return Contender(runs[0].method, settings, _once_a_seed(at_stage("ranked", settings[0].runs), metric), trials)


def _once_a_seed(runs: list[Run], metric: str) -> list[Run]:
    """Two sweeps may hold the same run, and one of them may have failed to finish it."""
    by_seed = grouped(sorted(runs, key=lambda run: run.seed), lambda run: run.seed)
    return [min(twins, key=lambda run: run.end(metric)) for twins in by_seed]


def _side(value: float, tried: list[float], can_fall: bool) -> str | None:
    if len(set(tried)) < 2:
        return None
    if value == max(tried):
        return "greatest"
    return "least" if value == min(tried) and can_fall else None


def _is_size(value: Any) -> bool:
    return type(value) in (int, float) and value != 0
