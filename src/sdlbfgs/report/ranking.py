"""Which method is best: on each problem, each method at its best setting by the median over its seeds."""

import math
from collections import Counter
from dataclasses import dataclass
from statistics import median, median_high, median_low
from typing import Any

import numpy as np

from sdlbfgs.report.problems import problems_of
from sdlbfgs.report.runs import Curve, Run, curves_of, differing_keys, grouped, ranking_metric, words
from sdlbfgs.run_folder import HELD_OUT_COLUMNS, OPTIONAL_COLUMNS, REGRESSION_COLUMNS

FIELDS = (
    *("dataset", "rank", "method", "setting", "train_loss", "least", "greatest", "seeds", "not_finished"),
    *("test_accuracy", "sfo", "seconds", "target", "sfo_to_target", "seconds_to_target"),
    *("settings_tried", "at_edge", "folder", *REGRESSION_COLUMNS),
    *("metric", "value", *HELD_OUT_COLUMNS, "code_version"),
)
COSTS = ("sfo", "seconds")
_TUNED = ("optimizer.", "schedule.", "warm_start.", "batch_size")
TARGET_DIGITS = 5  # so that methods which reach one minimum are not told apart by rounding


@dataclass
class Contender:
    """A method on one problem, with all the settings that were tried."""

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
    """The methods that ran on one problem, in the order of one metric."""

    title: str
    metric: str
    methods: list[Contender]  # the best first
    evaluated_on: list[str]  # what the runs say of their sample, if they used one

    @property
    def sign(self) -> int:
        """The factor that makes less of the metric better."""
        runs = [run for method in self.methods for run in method.best.runs]
        return next((run for run in runs if run.config.get("tune.metric") == self.metric), runs[0]).sign(self.metric)

    def target(self) -> float:
        """The value at which the middle method ends, rounded to the easier side. So at least half of them reach it."""
        ends = [end for method in self.methods if math.isfinite(end := median_end(method.best, self.metric))]
        if not ends or not (middle := median_high(ends)):
            return 0.0 if ends else math.nan
        unit = 10.0 ** (math.floor(math.log10(abs(middle))) + 1 - TARGET_DIGITS)
        return self.sign * max(middle, float(f"{math.ceil(middle / unit) * unit:.{TARGET_DIGITS}g}"))

    def rows(self) -> list[dict[str, Any]]:
        target = self.target()
        return [self._row(rank, method, target) for rank, method in enumerate(self.methods, start=1)]

    def _row(self, rank: int, method: Contender, target: float) -> dict[str, Any]:
        runs, finished = method.best.runs, [run for run in method.best.runs if run.status == "finished"]
        ends = sorted(self.sign * run.end(self.metric) for run in runs)
        numbers = {
            "value": median(ends),
            "train_loss": median_end(method.best, "train_loss"),
            "least": ends[0],
            "greatest": ends[-1],
            **{name: _median_final(finished, name) for name in ("test_accuracy", *COSTS, *OPTIONAL_COLUMNS)},
            "target": target,
            **{f"{x}_to_target": median_low(self._spent(run, x, target) for run in runs) for x in COSTS},
        }
        return {
            "dataset": self.title,
            "rank": rank if math.isfinite(numbers["value"]) else "",
            "method": method.name,
            "setting": method.setting(),
            "seeds": len(runs),
            "not_finished": len(runs) - len(finished),
            "settings_tried": len(method.settings),
            "at_edge": method.edges(),
            "folder": runs[0].name,
            "metric": self.metric,
            "code_version": "; ".join(sorted({run.code_version for run in runs} - {""})),
        } | {name: value if math.isfinite(value) else math.nan for name, value in numbers.items()}

    def _spent(self, run: Run, cost: str, target: float) -> float:
        """Returns what the run spent until its first evaluation that is as good as the target."""
        reached = np.flatnonzero(self.sign * run.column(self.metric) <= self.sign * target)
        return run.rows[reached[0]][cost] if len(reached) and run.status == "finished" else math.inf


def rank_methods(runs: list[Run]) -> list[Ranking]:
    problems = problems_of(runs)
    # A method has one name on all problems, since its score is summed by that.
    namesakes = Counter(name for name, _ in {_identity(run) for _, problem in problems for run in problem})
    return [_ranking(title, problem, namesakes) for title, problem in problems]


def median_end(curve: Curve, metric: str) -> float:
    return median(run.end(metric) for run in curve.runs)


def _ranking(title: str, runs: list[Run], namesakes: Counter[str]) -> Ranking:
    metric, methods = ranking_metric(runs), []
    for family in grouped(runs, _identity):
        name, target = _identity(family[0])
        methods.append(
            Contender(f"{name} ({target})" if target and namesakes[name] > 1 else name, _settings(family, metric))
        )
    methods.sort(key=lambda method: _order(method.best, metric))
    samples = sorted({str(run.result["evaluated_on"]) for run in runs if run.result.get("evaluated_on")})
    return Ranking(title, metric, methods, samples)


def _identity(run: Run) -> tuple[str, str | None]:
    return run.method, run.config.get("optimizer._target_")


def _settings(runs: list[Run], metric: str) -> list[Curve]:
    """The best first. A trial on one seed would often beat a median by luck, so it yields to its sweep's choice."""

    def once(twins: list[Run]) -> Run:  # two sweeps may hold the same run
        return min(twins, key=lambda run: run.end(metric))

    def start(run: Run) -> tuple[str | None, int]:
        return run.config.get("sweep.name"), run.seed

    settings = [
        Curve(each.label, list(map(once, grouped(each.runs, lambda run: run.seed)))) for each in curves_of(runs)
    ]
    chosen = [each for each in settings if len(each.runs) > 1 and math.isfinite(median_end(each, metric))]
    repeated = {start(run) for each in chosen for run in each.runs}
    return sorted(
        settings, key=lambda each: (len(each.runs) == 1 and start(each.runs[0]) in repeated, _order(each, metric))
    )


def _order(curve: Curve, metric: str) -> tuple[float, float]:
    return median_end(curve, metric), sum(run.end(metric) for run in curve.runs)


def _median_final(runs: list[Run], name: str) -> float:
    """Returns the median last value of a column, over the runs that have it."""
    values = [value for run in runs if not math.isnan(value := run.final(name))]
    return median(values) if values else math.nan


def _is_size(value: Any) -> bool:
    return type(value) in (int, float) and value != 0
