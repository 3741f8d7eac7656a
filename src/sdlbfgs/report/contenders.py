"""Chooses the setting at which a method is ranked on a problem, among those that it tried."""

import math
from dataclasses import dataclass, field
from statistics import median
from typing import Any

from sdlbfgs.report.runs import Curve, Run, curves_of, differing_keys, grouped, words
from sdlbfgs.run_folder.configs import LATER_KEYS
from sdlbfgs.run_folder.folder import NO_MATRIX

EDGE = 0.1  # the share of a search range, at either end, that counts as its edge
_TUNED = ("optimizer.", "model.", "schedule.", "warm_start.", "batch_size")
_WITHOUT_BATCHES = ("sdlbfgs_auto", "ssbroyden", "levenberg_marquardt", "lbfgs")  # which ignore the schedule too


@dataclass
class Contender:
    """Holds one method's runs on one problem."""

    name: str
    settings: list[Curve]  # all that were tried, the best first
    runs: list[Run]  # on which it is ranked. In a study there are none until a trial has finished and been repeated.
    trials: list[Run] = field(default_factory=list)  # of a study

    @property
    def best(self) -> Curve:
        return Curve(self.name, self.runs)

    @property
    def example(self) -> Run:
        """Returns one run at the best setting."""
        return (self.runs or self.settings[0].runs)[0]

    @property
    def is_of_a_study(self) -> bool:
        return self.example.stage is not None

    @property
    def is_stored(self) -> bool:
        return self.example.stored_trials is not None

    @property
    def trial_count(self) -> int:
        return self.example.stored_trials or len(self.trials)

    def median_end(self, metric: str) -> float:
        return median_end(self.runs, metric)

    def setting(self, differing: list[str]) -> str:
        """Returns the best setting as `key=value` words.

        It has the optimizer's keys that say something, the schedule's, those that the method varied, and the others
        in `differing`, on which the ranked runs of all methods do not agree.
        """
        config = self.example.config
        built_in = None if "optimizer._target_" in config else config.get("optimizer.name")
        implied = {
            "name": config.get("optimizer.name"),
            "_target_": config.get("optimizer._target_"),
            "full_batch": False,
            **LATER_KEYS.get(("optimizer", str(built_in)), {}),
        }
        of_optimizer = [
            key
            for key, value in config.items()
            if key.startswith("optimizer.") and value not in (None, implied.get(key.removeprefix("optimizer.")))
        ]
        of_schedule = [key for key in config if key.startswith("schedule.")]
        varied = differing_keys([curve.runs[0] for curve in self.settings])
        others = [key for key in differing if not key.startswith(("optimizer.", "schedule."))]
        keys = list(dict.fromkeys([*of_optimizer, *of_schedule, *varied, *others]))
        if built_in in _WITHOUT_BATCHES:
            keys = [key for key in keys if not key.startswith(("schedule.", "batch_size"))]
        if built_in and config.get("optimizer.adaptive"):
            keys = [key for key in keys if key != "optimizer.delta"]  # the adaptive rule ignores it
        return " ".join(words(config, keys))

    def edges(self) -> str:
        """Returns a phrase for each key whose best value lies at the edge of what was tried."""
        return "; ".join(self._edges_of_ranges() if self.is_of_a_study else self._edges_of_grid())

    def note(self) -> str:
        """Returns why the method has no rank, or that Muon had no matrix to train, or else nothing."""
        if not self.runs:
            if any(math.isfinite(trial.end(trial.tuned_metric)) for trial in self.trials):
                return "It has not run on new seeds yet."
            if any(trial.status == "finished" for trial in self.trials):
                return f"None of its trials has a value of {self.example.tuned_metric}."
            return "All its trials diverged or failed."
        return NO_MATRIX if any(NO_MATRIX in run.result.get("message", "") for run in self.runs) else ""

    def _edges_of_ranges(self) -> list[str]:
        """Returns the phrases for a study, whose values were drawn from ranges."""
        if not self.runs:
            return []
        phrases = []
        for drawn in self.example.searched:
            position = _position_in_range(drawn)
            if position is None:
                continue
            key = drawn["key"].removeprefix("optimizer.")
            starts_at_zero = "uniform" in drawn and drawn["uniform"][0] == 0  # zero turns a thing off, and is no edge
            tried = [each["value"] for trial in self.trials for each in trial.searched if each["key"] == drawn["key"]]
            side = _side(drawn["value"], tried, can_fall=not starts_at_zero)
            if position > 1 - EDGE:
                phrases.append(f"{key} is near the upper end of its range")
            elif position < EDGE and not starts_at_zero:
                phrases.append(f"{key} is near the lower end of its range")
            elif side:
                phrases.append(f"{key} is the {side} tried")
        return phrases

    def _edges_of_grid(self) -> list[str]:
        """Returns the phrases for a sweep that listed its values."""
        examples = [curve.runs[0] for curve in self.settings]
        configs = [run.config for run in examples]
        best, *others = configs
        varied = differing_keys(examples)
        phrases = []
        for key in varied:
            if not key.startswith(_TUNED) or not _is_nonzero_number(best.get(key)):
                continue
            # The settings that differ from the best in this key alone say most. Without any, all settings count.
            alike = [other for other in others if all(other.get(k) == best.get(k) for k in varied if k != key)]
            compared = [best, *alike] if alike else configs
            tried = [config[key] for config in compared if _is_nonzero_number(config.get(key))]
            has_tried_zero = any(config.get(key) == 0 for config in configs)
            side = _side(best[key], tried, can_fall=not has_tried_zero)
            if side:
                phrases.append(f"{key.removeprefix('optimizer.')} is the {side} tried")
        return phrases


def contender_of(runs: list[Run], metric: str) -> Contender:
    """Chooses one method's setting: in a study by its trials, and otherwise by the median of the metric."""
    of_a_study = [run for run in runs if run.stage]
    if of_a_study:
        return _from_study(of_a_study)
    settings = [Curve(each.label, _once_a_seed(each.runs, metric)) for each in curves_of(runs)]

    def sweep_and_seed(run: Run) -> tuple[str | None, int]:
        return run.config.get("sweep.name"), run.seed

    repeated = [each for each in settings if len(each.runs) > 1 and math.isfinite(median_end(each.runs, metric))]
    covered = {sweep_and_seed(run) for each in repeated for run in each.runs}

    def merit(setting: Curve) -> tuple[bool, tuple[float, float]]:
        # A try on one seed would often beat a median by luck, so it yields to the setting that its sweep repeated.
        yields = len(setting.runs) == 1 and sweep_and_seed(setting.runs[0]) in covered
        return yields, median_and_sum(setting.runs, metric)

    settings.sort(key=merit)
    return Contender(runs[0].method, settings, settings[0].runs)


def median_end(runs: list[Run], metric: str) -> float:
    """Returns the median of the runs' last values, signed so that less is better."""
    return median(run.end(metric) for run in runs) if runs else math.inf


def median_and_sum(runs: list[Run], metric: str) -> tuple[float, float]:
    """Returns a key that sorts sets of runs by their median end, and equal medians by the sum of the ends."""
    return median_end(runs, metric), sum(run.end(metric) for run in runs)


def _position_in_range(drawn: dict[str, Any]) -> float | None:
    """Returns where a drawn value lies in its range, from 0 to 1, or None for a choice."""
    if "choice" in drawn:
        return None
    low, high = drawn.get("log") or drawn["uniform"]
    if "log" in drawn:
        return math.log(drawn["value"] / low) / math.log(high / low)
    return (drawn["value"] - low) / (high - low)


def _from_study(runs: list[Run]) -> Contender:
    """Returns a study's contender, at the setting with the best trial among those that ran on new seeds.

    More trials may find a new best setting. The runs of the earlier one are then no longer ranked.
    """

    def at_stage(stage: str, runs: list[Run]) -> list[Run]:
        return [run for run in runs if run.stage == stage]

    trials = at_stage("trial", runs)
    metric = (trials or runs)[0].tuned_metric

    def merit(setting: Curve) -> tuple[bool, float, int]:
        ranked = at_stage("ranked", setting.runs)
        return not ranked, median_end(at_stage("trial", setting.runs), metric), -len(ranked)

    settings = sorted(curves_of(runs), key=merit)
    at_best = _once_a_seed(at_stage("ranked", settings[0].runs), metric)
    return Contender(runs[0].method, settings, at_best, trials)


def _once_a_seed(runs: list[Run], metric: str) -> list[Run]:
    """Returns the best run of each seed. Two sweeps may hold the same run, and one may not have finished it."""
    by_seed = grouped(sorted(runs, key=lambda run: run.seed), lambda run: run.seed)
    return [min(twins, key=lambda run: run.end(metric)) for twins in by_seed]


def _side(value: float, tried: list[float], can_fall: bool) -> str | None:
    """Returns "greatest" or "least" if the value is that among several tried. The least counts only if it can fall."""
    if len(set(tried)) < 2:
        return None
    if value == max(tried):
        return "greatest"
    return "least" if value == min(tried) and can_fall else None


def _is_nonzero_number(value: Any) -> bool:
    return type(value) in (int, float) and value != 0
