"""Scores each method over all problems, by the area under its performance profile.

The profile is that of Dolan and Moré (2002), and the score is as AlgoPerf uses it.
"""

import math
from dataclasses import dataclass
from statistics import fmean
from typing import Any

from sdlbfgs.report.ranking import COSTS, Ranking

FIELDS = ("rank", "method", "problems", "reached", "sfo_score", "seconds_score")
MAX_RATIO = 16  # fixed, so that one slow method does not change the others' scores


@dataclass
class Profile:
    """Holds one method's costs on all problems, as ratios to the least cost of any method."""

    method: str
    problems: int  # on which it was run
    reached: int  # on how many of them it reached the target
    ratios: dict[str, list[float]]  # for each kind of cost, one for each problem of the folder

    def score(self, cost: str) -> float:
        return area(self.ratios[cost]) if cost in self.ratios else math.nan


def ratios_to_least(costs: dict[str, float]) -> dict[str, float]:
    """Returns each method's cost over the least. If some meet the target at no cost, they tie and all others miss."""
    least = min(costs.values())
    if least in (0, math.inf):
        return {method: 1.0 if cost == 0 else math.inf for method, cost in costs.items()}
    return {method: cost / least for method, cost in costs.items()}


def area(ratios: list[float]) -> float:
    """Returns the area under the profile, over the ratio's logarithm from 1 to the limit. It is at most 1."""
    return fmean(1 - math.log2(min(ratio, MAX_RATIO)) / math.log2(MAX_RATIO) for ratio in ratios)


def profiles_of(rankings: list[Ranking]) -> list[Profile]:
    """Returns each method's profile. The best score in SFO calls comes first, and seconds break a tie."""
    sfo_by_problem = [_costs(ranking, "sfo") for ranking in rankings]
    costs = [cost for cost in COSTS if all(cost in ranking.costs for ranking in rankings)]
    ratios = {cost: [ratios_to_least(_costs(ranking, cost)) for ranking in rankings] for cost in costs}
    profiles = []
    for method in sorted({method for problem in sfo_by_problem for method in problem}):
        spent = [problem[method] for problem in sfo_by_problem if method in problem]
        own_ratios = {cost: [problem.get(method, math.inf) for problem in ratios[cost]] for cost in costs}
        profiles.append(Profile(method, len(spent), sum(map(math.isfinite, spent)), own_ratios))
    return sorted(profiles, key=lambda each: (*(-each.score(cost) for cost in costs), -each.reached))


def score_rows(profiles: list[Profile]) -> list[dict[str, Any]]:
    """Returns one row for each profile, with the `FIELDS`. A method that reached no target has no rank."""
    return [
        {
            "rank": rank if profile.reached else "",
            "method": profile.method,
            "problems": profile.problems,
            "reached": profile.reached,
            "sfo_score": profile.score("sfo"),
            "seconds_score": profile.score("seconds"),
        }
        for rank, profile in enumerate(profiles, start=1)
    ]


def _costs(ranking: Ranking, cost: str) -> dict[str, float]:
    """Returns what each method spent to reach the target, or infinity if it did not.

    A method has no rank if half of its seeds diverged or failed, and then its other seeds earn it nothing.
    """
    spent = {row["method"]: row[f"{cost}_to_target"] if row["rank"] else math.nan for row in ranking.rows}
    return {method: math.inf if math.isnan(value) else value for method, value in spent.items()}
