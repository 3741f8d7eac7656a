"""Plain words for whatever makes a ranking less fair than it looks."""

from collections.abc import Callable

from sdlbfgs.report.contenders import Contender
from sdlbfgs.report.problems import budget_of
from sdlbfgs.report.ranking import Ranking
from sdlbfgs.report.runs import grouped

UNEQUAL_COST = 1.2  # the ratio of SFO calls from which an equal number of steps is no equal budget


def cautions_of(ranking: Ranking) -> list[str]:
    checks = (_budgets, _costs, _examples, _trials, _seeds, _outsiders)
    return [*ranking.problem.cautions, *(f"On {ranking.title}, {text}" for check in checks if (text := check(ranking)))]


def _budgets(ranking: Ranking) -> str | None:
    unequal = _unequal(ranking.methods, lambda method: budget_of(method.example))
    return unequal and f"the methods had different budgets: {unequal}. Give them the same one."


def _costs(ranking: Ranking) -> str | None:
    finished = [run for run in ranking.runs if run.status == "finished" and run.rows]
    if not any(run.final("step") == run.config.get("budget.steps") for run in finished):
        return None
    costs = [run.rows[-1]["sfo"] for run in finished]
    if max(costs) <= UNEQUAL_COST * min(costs):
        return None
    return (
        f"the budget counts steps, so the methods spent from {min(costs):,} to {max(costs):,} SFO calls. For equal "
        "costs, set budget.passes or budget.sfo."
    )


def _examples(ranking: Ranking) -> str | None:
    """Examples that come from no file are known by a checksum, which depends on the seed and the precision too."""
    known = [run for run in ranking.problem.runs if run.data_version]
    alike = grouped(known, lambda run: (run.seed, run.config.get("trainer.precision")))
    if all(len({run.data_version for run in runs}) == 1 for runs in alike):
        return None
    return "the data changed between runs, so they do not compare. Run them all again, into a new folder."


def _trials(ranking: Ranking) -> str | None:
    tuned = [method for method in ranking.methods if method.trials]
    unequal = _unequal(tuned, lambda method: str(len(method.trials)))
    return unequal and f"the methods had unequal numbers of trials: {unequal}."


def _seeds(ranking: Ranking) -> str | None:
    ranked = [method for method in ranking.methods if method.runs and method.is_of_a_study]
    unequal = _unequal(ranked, lambda method: str([run.seed for run in method.runs]))
    return unequal and f"the methods ran on different seeds: {unequal}. Repeat the study with all of them."


def _outsiders(ranking: Ranking) -> str | None:
    names = [method.name for method in ranking.methods if not method.is_of_a_study]
    if not names or not ranking.is_study:
        return None
    return f"the study did not tune {', '.join(names)}, whose setting was chosen on the seeds that are shown."


def _unequal(methods: list[Contender], describe: Callable[[Contender], str]) -> str | None:
    """Returns each description with the methods that have it, or None if all have the same."""
    groups = grouped(methods, describe)
    phrases = [f"{describe(group[0])} for {', '.join(method.name for method in group)}" for group in groups]
    return "; ".join(phrases) if len(groups) > 1 else None
