"""Which method is best on a problem, with each at its best setting, and whether the others differ from it."""

import math
from dataclasses import dataclass
from functools import cached_property
from statistics import median, median_high, median_low
from typing import Any

import numpy as np

from sdlbfgs.report.contenders import Contender, contender_of, order
from sdlbfgs.report.problems import Problem, problems_of
from sdlbfgs.report.runs import Run, differing_keys, grouped, ranking_metric
from sdlbfgs.report.statistics import SIGNIFICANCE, holm, mean_and_error, paired_p_value
from sdlbfgs.run_folder.columns import HELD_OUT_COLUMNS, OPTIONAL_COLUMNS, REGRESSION_COLUMNS

FIELDS = (
    *("dataset", "rank", "method", "setting", "train_loss", "least", "greatest", "seeds", "not_finished"),
    *("test_accuracy", "sfo", "seconds", "target", "sfo_to_target", "seconds_to_target"),
    *("settings_tried", "at_edge", "folder", *REGRESSION_COLUMNS),
    *("metric", "value", *HELD_OUT_COLUMNS, "code_version"),
    *("mean", "standard_error", "p_value", "differs", "note", "command"),
)
COSTS = ("sfo", "seconds")
TARGET_DIGITS = 5  # so that methods which reach one minimum are not told apart by rounding


@dataclass
class Ranking:
    """The methods that ran on one problem, in the order of one metric."""

    problem: Problem
    metric: str
    methods: list[Contender]  # the best first

    @property
    def title(self) -> str:
        return self.problem.title

    @property
    def is_study(self) -> bool:
        return any(method.is_of_a_study for method in self.methods)

    @property
    def runs(self) -> list[Run]:
        """The runs that are ranked."""
        return [run for method in self.methods for run in method.runs]

    @property
    def trials(self) -> list[Run]:
        return [trial for method in self.methods for trial in method.trials]

    @property
    def chosen_by(self) -> str:
        """The metric that chose the settings. A study's report may be asked to rank them by another."""
        return ranking_metric(self.trials) if self.trials else self.metric

    @property
    def evaluated_on(self) -> list[str]:
        """What the runs say of their sample, if they used one."""
        return sorted({str(run.result["evaluated_on"]) for run in self.problem.runs if run.result.get("evaluated_on")})

    @cached_property
    def sign(self) -> int:
        """The factor that makes less of the metric better."""
        runs = self.problem.runs
        return next((run for run in runs if run.tuned_metric == self.metric), runs[0]).sign(self.metric)

    @cached_property
    def target(self) -> float:
        """The value at which the middle method ends, rounded to the easier side. So at least half of them reach it."""
        ends = [end for method in self.methods if math.isfinite(end := method.median_end(self.metric))]
        if not ends or not (middle := median_high(ends)):
            return 0.0 if ends else math.nan
        unit = 10.0 ** (math.floor(math.log10(abs(middle))) + 1 - TARGET_DIGITS)
        return self.sign * max(middle, float(f"{math.ceil(middle / unit) * unit:.{TARGET_DIGITS}g}"))

    @cached_property
    def rows(self) -> list[dict[str, Any]]:
        """One row for each method, with the `FIELDS`."""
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
                "differs": "" if math.isnan(p_value) else "yes" if p_value < SIGNIFICANCE else "no",
                "note": method.note(),
                "command": method.example.result.get("command", "") if method.runs else "",
            }
            rows.append(words | numbers)
        return rows

    def _numbers(self, method: Contender) -> dict[str, float]:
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
            "settings_tried": len(method.settings),
            "target": self.target,
        }
        for cost in COSTS:
            numbers[cost] = _median_final(finished, cost)
            numbers[f"{cost}_to_target"] = median_low([self._spent(run, cost) for run in runs] or [math.inf])
        for name in ("train_loss", "test_accuracy", *OPTIONAL_COLUMNS):  # each as `value` is, so that they agree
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
        return run.rows[reached[0]][cost] if len(reached) and run.status == "finished" else math.inf


def rank_methods(runs: list[Run]) -> list[Ranking]:
    return list(map(_ranking, problems_of(runs)))


def _ranking(problem: Problem) -> Ranking:
    """A study is ranked by the mean, which it shows. Any other sweep is ranked by the median, which chose it."""
    metric = ranking_metric(problem.runs)
    methods = [contender_of(runs, metric) for runs in grouped(problem.runs, lambda run: run.method)]
    methods.sort(key=lambda method: (*order(method.runs, metric), method.name))
    ranking = Ranking(problem, metric, methods)
    if ranking.is_study:
        methods.sort(key=lambda method: np.mean([run.end(metric) for run in method.runs] or [math.inf]))
    return ranking


def _median_final(runs: list[Run], name: str) -> float:
    """Returns the median last value of a column, over the runs that have it."""
    values = [value for run in runs if not math.isnan(value := run.final(name))]
    return median(values) if values else math.nan
