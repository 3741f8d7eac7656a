"""One score over all problems: the area under a performance profile (Dolan and Moré 2002, as AlgoPerf uses it)."""

import math
from dataclasses import dataclass
from statistics import fmean
from typing import Any

from sdlbfgs.report.ranking import COSTS, Ranking

FIELDS = ("rank", "method", "problems", "reached", "sfo_score", "seconds_score")
MAX_RATIO = 16  # fixed, so that one slow method does not change the others' scores


@dataclass
class Profile:
    method: str
    problems: int  # on which it was run
    reached: int
    ratios: dict[str, list[float]]  # for each kind of cost, one for each problem of the folder

    def score(self, cost: str) -> float:
        return area(self.ratios[cost])


def ratios_to_least(costs: dict[str, float]) -> dict[str, float]:
    """Methods that meet the target at no cost tie, and beside them any other cost is too much."""
    least = min(costs.values())
    if least in (0, math.inf):
        return {method: 1.0 if cost == 0 else math.inf for method, cost in costs.items()}
    return {method: cost / least for method, cost in costs.items()}


def area(ratios: list[float]) -> float:
    """Returns the area under the profile, over the ratio's logarithm from 1 to the limit. It is at most 1."""
    return fmean(1 - math.log2(min(ratio, MAX_RATIO)) / math.log2(MAX_RATIO) for ratio in ratios)


def profiles_of(rankings: list[Ranking]) -> list[Profile]:
    """The best first, by SFO calls and then by seconds."""
    costs = {cost: [_costs(ranking, cost) for ranking in rankings] for cost in COSTS}
    ratios = {cost: list(map(ratios_to_least, costs[cost])) for cost in COSTS}
    profiles = [
        Profile(
            method,
            problems=sum(method in problem for problem in costs["sfo"]),
            reached=sum(problem.get(method, math.inf) < math.inf for problem in costs["sfo"]),
            ratios={cost: [problem.get(method, math.inf) for problem in ratios[cost]] for cost in COSTS},
        )
        for method in sorted({method for problem in costs["sfo"] for method in problem})
    ]
    return sorted(profiles, key=lambda profile: (*(-profile.score(cost) for cost in COSTS), -profile.reached))


def score_rows(profiles: list[Profile]) -> list[dict[str, Any]]:
    return [
        {"rank": rank if each.reached else "", "method": each.method, "problems": each.problems}
        | {"reached": each.reached, **{f"{cost}_score": each.score(cost) for cost in COSTS}}
        for rank, each in enumerate(profiles, start=1)
    ]


def _costs(ranking: Ranking, cost: str) -> dict[str, float]:
    """A method has no rank where half of its seeds diverged or failed, and then the others earn it nothing."""
    spent = {row["method"]: row[f"{cost}_to_target"] if row["rank"] else math.nan for row in ranking.rows}
    return {method: math.inf if math.isnan(value) else value for method, value in spent.items()}
