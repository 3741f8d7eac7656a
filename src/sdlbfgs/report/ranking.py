"""Ranks the methods on a problem, each at its best setting, and tests whether the others differ from the best."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from statistics import median, median_high, median_low
from typing import Any

import numpy as np

from sdlbfgs.report.contenders import Contender, contender_of, median_and_sum
from sdlbfgs.report.metrics import label_of
from sdlbfgs.report.problems import Problem
from sdlbfgs.report.runs import Run, differing_keys, grouped, ranking_metric
from sdlbfgs.report.statistics import SIGNIFICANCE, holm, mean_and_error, paired_p_value
from sdlbfgs.run_folder.columns import HELD_OUT_COLUMNS, OPTIONAL_COLUMNS, REGRESSION_COLUMNS

FIELDS = (
    *("dataset", "rank", "method", "setting", "train_loss", "least", "greatest", "seeds", "not_finished"),
    *("test_accuracy", "sfo", "seconds", "target", "sfo_to_target", "seconds_to_target"),
    *("settings_tried", "at_edge", "folder", *REGRESSION_COLUMNS),
    *("metric", "value", *HELD_OUT_COLUMNS, "code_version"),
    *("mean", "standard_error", "p_value", "differs", "note", "command", "peak_memory_mb"),
)
COSTS = ("sfo", "seconds")
TARGET_DIGITS = 5  # so that methods which reach one minimum are not told apart by rounding


@dataclass
class Ranking:
    """Holds the methods that ran on one problem, in the order of one metric."""

    problem: Problem
    metric: str
    methods: list[Contender]  # the best first
    labels: dict[str, str] = field(default_factory=dict)  # the reader's own words for metrics

    @property
    def label(self) -> str:
        return label_of(self.metric, self.labels)

    @property
    def title(self) -> str:
        return self.problem.title

    @property
    def is_study(self) -> bool:
        return any(method.is_of_a_study for method in self.methods)

    @property
    def stored_methods(self) -> list[str]:
        return [method.name for method in self.methods if method.is_stored]

    @property
    def costs(self) -> tuple[str, ...]:
        """Returns the costs in which the methods can be compared. Stored results have no seconds."""
        return ("sfo",) if self.stored_methods else COSTS

    @property
    def runs(self) -> list[Run]:
        """Returns the runs that are ranked."""
        return [run for method in self.methods for run in method.runs]

    @property
    def trials(self) -> list[Run]:
        return [trial for method in self.methods for trial in method.trials]

    @property
    def chosen_by(self) -> str:
        """Returns the metric that chose the settings. A study's report may be asked to rank them by another."""
        return ranking_metric(self.trials) if self.trials else self.metric

    @property
    def evaluated_on(self) -> list[str]:
        """Returns what the runs say of the sample on which they were evaluated, if they used one."""
        return sorted({str(run.result["evaluated_on"]) for run in self.problem.runs if run.result.get("evaluated_on")})

    @property
    def notes(self) -> list[str]:
        """Returns the rows' notes, each after its method's name."""
        return [f"{row['method']}: {row['note']}" for row in self.rows if row["note"]]

    @cached_property
    def sign(self) -> int:
        """Returns the factor that makes less of the metric better."""
        runs = self.problem.runs
        knowing = next((run for run in runs if run.tuned_metric == self.metric), runs[0])  # it has the metric's mode
        return knowing.sign(self.metric)

    @cached_property
    def target(self) -> float:
        """Returns the value at which the middle method ends, rounded to the easier side. So at least half reach it.

        Where there are stored results, they alone set it, so that a newcomer does not move its own target.
        """
        setting_it = [method for method in self.methods if method.is_stored] or self.methods
        ends = [method.median_end(self.metric) for method in setting_it]
        finite = [end for end in ends if math.isfinite(end)]
        if not finite:
            return math.nan
        middle = median_high(finite)
        if middle == 0:
            return 0.0
        last_digit = 10.0 ** (math.floor(math.log10(abs(middle))) + 1 - TARGET_DIGITS)
        rounded_up = float(f"{math.ceil(middle / last_digit) * last_digit:.{TARGET_DIGITS}g}")
        return self.sign * max(middle, rounded_up)

    @cached_property
    def rows(self) -> list[dict[str, Any]]:
        """Returns one row for each method, with the `FIELDS`."""
        best, *others = self.methods
        p_values = [math.nan, *holm([self._p_value(best, other) for other in others])]
        differing = differing_keys(self.runs)
        rows = []
        for rank, (method, p_value) in enumerate(zip(self.methods, p_values, strict=True), start=1):
            numbers = {
                name: value if math.isfinite(value) else math.nan for name, value in self._numbers(method).items()
            }
            words = {
                "dataset": self.title,
                "rank": "" if math.isnan(numbers["value"]) else rank,
                "method": method.name,
                "setting": method.setting(differing) if method.runs else "",
                "at_edge": method.edges(),
                "folder": method.example.name,
                "metric": self.metric,
                "code_version": "; ".join(sorted({run.code_version for run in method.runs} - {""})),
                "p_value": p_value,
                "differs": _differs(p_value),
                "note": method.note(),
                "command": method.example.result.get("command", "") if method.runs else "",
            }
            rows.append(words | numbers)
        return rows

    def _numbers(self, method: Contender) -> dict[str, float]:
        """Returns the numeric fields of a method's row."""
        runs = method.runs
        finished = [run for run in runs if run.status == "finished"]
        ends = [self.sign * run.end(self.metric) for run in runs]
        mean, error = mean_and_error(ends)
        numbers = {
            "value": self.sign * method.median_end(self.metric),
            "mean": mean,
            "standard_error": error,
            "least": min(ends, default=math.nan),
            "greatest": max(ends, default=math.nan),
            "seeds": len(runs),
            "not_finished": len(runs) - len(finished),
            "settings_tried": max(len(method.settings), method.trial_count),
            "target": self.target,
            "peak_memory_mb": _median([run.result.get("peak_memory_mb", math.nan) for run in finished]),
        }
        for cost in COSTS:
            numbers[cost] = _median([run.final(cost) for run in finished])
            numbers[f"{cost}_to_target"] = median_low([self._spent(run, cost) for run in runs] or [math.inf])
        # These are computed as `value` is, so that the ranking's metric has one value in a row.
        for name in ("train_loss", "test_accuracy", *OPTIONAL_COLUMNS):
            numbers[name] = method.example.sign(name) * method.median_end(name)
        return numbers

    def _p_value(self, best: Contender, other: Contender) -> float:
        """Tests the two on the seeds that they share. A seed gives both the same data and the same start."""
        of_best = {run.seed: run.end(self.metric) for run in best.runs}
        shared = [run for run in other.runs if run.seed in of_best]
        return paired_p_value([of_best[run.seed] for run in shared], [run.end(self.metric) for run in shared])

    def _spent(self, run: Run, cost: str) -> float:
        """Returns what the run spent until its first evaluation that is as good as the target."""
        reached = np.flatnonzero(self.sign * run.column(self.metric) <= self.sign * self.target)
        return run.rows[reached[0]].get(cost, math.nan) if len(reached) and run.status == "finished" else math.inf


def ranking_of(problem: Problem) -> Ranking:
    """Ranks a study by the mean on its new seeds, and any other sweep by the median that chose its settings."""
    metric = ranking_metric(problem.runs)
    methods = [contender_of(runs, metric) for runs in grouped(problem.runs, lambda run: run.method)]
    methods.sort(key=lambda method: (*median_and_sum(method.runs, metric), method.name))
    ranking = Ranking(problem, metric, methods)
    if ranking.is_study:
        methods.sort(key=lambda method: np.mean([run.end(metric) for run in method.runs] or [math.inf]))
    return ranking


def _differs(p_value: float) -> str:
    """Returns "yes" or "no", or nothing if there was no test."""
    if math.isnan(p_value):
        return ""
    return "yes" if p_value < SIGNIFICANCE else "no"


def _median(values: list[float]) -> float:
    """Returns the median of the values that are not NaN."""
    known = [value for value in values if not math.isnan(value)]
    return median(known) if known else math.nan
