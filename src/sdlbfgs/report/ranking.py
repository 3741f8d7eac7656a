"""Which method is best: on each problem, each method at its best setting by the median over its seeds."""

import math
from dataclasses import dataclass
from statistics import median, median_high, median_low
from typing import Any

import numpy as np

from sdlbfgs.report.runs import Curve, Run, curves_of, dataset_titles, differing_keys, grouped, words
from sdlbfgs.run_folder import REGRESSION_COLUMNS, fingerprint

FIELDS = (
    *("dataset", "rank", "method", "setting", "train_loss", "least", "greatest", "seeds", "not_finished"),
    *("test_accuracy", "sfo", "seconds", "target", "sfo_to_target", "seconds_to_target"),
    *("settings_tried", "at_edge", "folder", *REGRESSION_COLUMNS),
)
_OF_THE_PROBLEM = ("dataset.", "model.")  # objectives compare only where these agree
_TUNED = ("optimizer.", "schedule.", "warm_start.", "batch_size")
_ENDED = ("finished", "diverged", "failed")
TARGET_DIGITS = 5  # so that methods which reach one minimum are not told apart by rounding


@dataclass
class Method:
    name: str
    settings: list[Curve]  # the best first

    @property
    def best(self) -> Curve:
        return self.settings[0]

    def setting(self) -> str:
        """The keys that were varied, and the step size in any case."""
        config, keys = self.best.runs[0].config, differing_keys([curve.runs[0] for curve in self.settings])
        shown = dict.fromkeys([*["optimizer.lr"] * (config.get("optimizer.lr") is not None), *keys])
        return " ".join(words(config, list(shown)))

    def edges(self) -> str:
        """The keys whose best value is the least or the greatest tried. Zero turns a thing off, and is no edge."""
        best, *others = configs = [curve.runs[0].config for curve in self.settings]
        keys, marks = differing_keys([curve.runs[0] for curve in self.settings]), []
        for key in (key for key in keys if key.startswith(_TUNED) and _is_size(best.get(key))):
            alike = [other for other in others if all(other.get(k) == best.get(k) for k in keys if k != key)]
            values = {config[key] for config in ([best, *alike] if alike else configs) if _is_size(config.get(key))}
            has_zero = any(config.get(key) == 0 for config in configs)
            if len(values) > 1 and (best[key] == max(values) or (best[key] == min(values) and not has_zero)):
                side = "greatest" if best[key] == max(values) else "least"
                marks.append(f"{key.removeprefix('optimizer.')} is the {side} tried")
        return "; ".join(marks)


@dataclass
class Ranking:
    title: str
    methods: list[Method]  # the best first

    def target(self) -> float:
        """The objective at which the middle method ends, rounded up. So at least half of them reach it."""
        ends = [end for method in self.methods if math.isfinite(end := score(method.best))]
        if not ends or not (middle := median_high(ends)):
            return 0.0 if ends else math.nan
        unit = 10.0 ** (math.floor(math.log10(abs(middle))) + 1 - TARGET_DIGITS)
        return max(middle, float(f"{math.ceil(middle / unit) * unit:.{TARGET_DIGITS}g}"))

    def rows(self) -> list[dict[str, Any]]:
        target = self.target()
        return [self._row(rank, method, target) for rank, method in enumerate(self.methods, start=1)]

    def _row(self, rank: int, method: Method, target: float) -> dict[str, Any]:
        runs, finished = method.best.runs, [run for run in method.best.runs if run.status == "finished"]
        ends = sorted(map(_end, runs))
        numbers = {
            "train_loss": score(method.best),
            "least": ends[0],
            "greatest": ends[-1],
            **{
                name: median(run.final(name) for run in finished) if finished else math.nan
                for name in ("test_accuracy", "sfo", "seconds", *REGRESSION_COLUMNS)
            },
            "target": target,
            **{f"{x}_to_target": median_low(_spent(run, x, target) for run in runs) for x in ("sfo", "seconds")},
        }
        return {
            "dataset": self.title,
            "rank": rank if math.isfinite(numbers["train_loss"]) else "",
            "method": method.name,
            "setting": method.setting(),
            "seeds": len(runs),
            "not_finished": len(runs) - len(finished),
            "settings_tried": len(method.settings),
            "at_edge": method.edges(),
            "folder": runs[0].name,
        } | {name: value if math.isfinite(value) else math.nan for name, value in numbers.items()}


def rank_methods(runs: list[Run]) -> list[Ranking]:
    """A run that is still going, or was interrupted, says nothing yet."""
    title_of, ended = dataset_titles(runs), [run for run in runs if run.status in _ENDED]
    rankings = []
    for of_dataset in grouped(ended, title_of):
        keys = [key for key in differing_keys(of_dataset) if key.startswith(_OF_THE_PROBLEM)]
        for problem in grouped(of_dataset, _problem):
            title = " ".join([title_of(problem[0]), *words(problem[0].config, keys)])
            rankings.append(Ranking(title, sorted(_methods(problem), key=lambda method: _order(method.best))))
    return rankings


def score(curve: Curve) -> float:
    return median(map(_end, curve.runs))


def _order(curve: Curve) -> tuple[float, float]:
    return score(curve), sum(map(_end, curve.runs))


def _problem(run: Run) -> str:
    return fingerprint({key: value for key, value in run.config.items() if key.startswith(_OF_THE_PROBLEM)})


def _methods(runs: list[Run]) -> list[Method]:
    families = grouped(runs, lambda run: (run.method, run.config.get("optimizer._target_")))
    names, methods = [family[0].method for family in families], []
    for name, family in zip(names, families, strict=True):
        target = family[0].config.get("optimizer._target_")
        # Two sweeps may hold the same run.
        settings = [
            Curve(curve.label, [min(twins, key=_end) for twins in grouped(curve.runs, lambda run: run.seed)])
            for curve in curves_of(family)
        ]
        methods.append(Method(f"{name} ({target})" if target and names.count(name) > 1 else name, settings))
        settings.sort(key=_order)
    return methods


def _end(run: Run) -> float:
    """A run that did not finish counts as the worst."""
    return run.final("train_loss") if run.status == "finished" and run.rows else math.inf


def _spent(run: Run, x: str, target: float) -> float:
    """Until the first evaluation at or below the target."""
    reached = np.flatnonzero(run.column("train_loss") <= target)
    return run.rows[reached[0]][x] if len(reached) and run.status == "finished" else math.inf


def _is_size(value: Any) -> bool:
    return type(value) in (int, float) and value != 0
