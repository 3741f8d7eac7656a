"""Finds what makes a ranking less fair than it looks, and says it in plain words."""

from collections import Counter
from collections.abc import Callable

from sdlbfgs.report.contenders import Contender
from sdlbfgs.report.problems import budget_of
from sdlbfgs.report.ranking import Ranking
from sdlbfgs.report.runs import Run, differing_keys, grouped, searched_keys, words

UNEQUAL_COST = 1.2  # the ratio of SFO calls from which an equal number of steps is no equal budget
_OF_THE_CHECKSUM = ("seed", "split_seed", "dataset.", "trainer.precision")


def cautions_of(ranking: Ranking) -> list[str]:
    """Returns a sentence for each thing that is unfair in a ranking."""
    cautions = list(ranking.problem.cautions)
    of_the_problem = _unequal_budgets, _unequal_costs, _unequal_models, _changed_examples
    for check in (*of_the_problem, _unequal_trials, _unequal_seeds, _outsiders):
        finding = check(ranking)
        if finding:
            cautions.append(f"On {ranking.title}, {finding}")
    return cautions


def code_parts(runs: list[Run]) -> Counter[str]:
    """Counts the finished runs for each `name hash` of their code versions. Under "" are those that recorded none."""
    return Counter(part.strip() for run in runs if run.status == "finished" for part in run.code_version.split(","))


def code_conflicts(parts: Counter[str]) -> list[str]:
    """Returns a phrase for each of the `code_parts` that disagrees with another.

    A module that only some runs use is no conflict, but one name with two hashes is.
    """
    by_name = grouped(sorted(filter(None, parts)), lambda part: part.rpartition(" ")[0])
    conflicting = [part for versions in by_name if len(versions) > 1 for part in versions]
    if "" in parts and by_name:
        conflicting.append("")
    phrases = []
    for part in conflicting:
        runs = "runs" if parts[part] > 1 else "run"
        phrases.append(f"{part or 'no recorded version'} in {parts[part]} {runs}")
    return phrases


def _unequal_budgets(ranking: Ranking) -> str | None:
    unequal = _unequal(ranking.methods, lambda method: budget_of(method.example))
    return unequal and f"the methods had different budgets: {unequal}. Give them the same one."


def _unequal_costs(ranking: Ranking) -> str | None:
    finished = [run for run in ranking.runs if run.status == "finished" and run.rows]
    counts_steps = any(run.final("step") == run.config.get("budget.steps") for run in finished)
    if not counts_steps and not any(run.config.get("budget.epochs") for run in finished):
        return None
    costs = [run.rows[-1]["sfo"] for run in finished]
    if max(costs) <= UNEQUAL_COST * min(costs):
        return None
    return (
        f"the budget counts {'steps' if counts_steps else 'epochs'}, so the methods spent from {min(costs):,} to "
        f"{max(costs):,} SFO calls. For equal costs, set budget.passes or budget.sfo."
    )


def _unequal_models(ranking: Ranking) -> str | None:
    """Finds optimizers that were given other values of the model's keys than the rest."""
    runs = ranking.problem.runs
    searched = tuple(searched_keys(runs))
    keys = [key for key in differing_keys(runs) if key.startswith("model.") and not key.startswith(searched)]
    keys = [key for key in keys if not any(each.startswith(key) for each in searched)]  # a place in its list
    by_optimizer = grouped(runs, lambda run: run.config.get("optimizer.name"))
    if len({frozenset(tuple(words(run.config, keys)) for run in each) for each in by_optimizer}) < 2:
        return None
    return f"the methods ran at different values of {', '.join(keys)}. Give them all the same ones."


def _changed_examples(ranking: Ranking) -> str | None:
    """Finds runs whose data differs although their seed, keys and precision, on which its checksum depends, agree."""
    known = [run for run in ranking.problem.runs if run.data_version]
    alike = grouped(known, lambda run: (run.digest(_OF_THE_CHECKSUM), run.config.get("optimizer.name") == "own"))
    if all(len({run.data_version for run in runs}) == 1 for runs in alike):
        return None
    return "the data changed between runs, so they do not compare. Run them all again, into a new folder."


def _unequal_trials(ranking: Ranking) -> str | None:
    tuned = [method for method in ranking.methods if method.trial_count]
    unequal = _unequal(tuned, lambda method: str(method.trial_count))
    return unequal and f"the methods had unequal numbers of trials: {unequal}."


def _unequal_seeds(ranking: Ranking) -> str | None:
    ranked = [method for method in ranking.methods if method.runs and method.is_of_a_study]
    unequal = _unequal(ranked, lambda method: str([run.seed for run in method.runs]))
    return unequal and f"the methods ran on different seeds: {unequal}. Repeat the study with all of them."


def _outsiders(ranking: Ranking) -> str | None:
    """Finds the methods in a study's ranking that were run outside the study."""
    names = [method.name for method in ranking.methods if not method.is_of_a_study]
    if not names or not ranking.is_study:
        return None
    return f"the study did not tune {', '.join(names)}, whose setting was chosen on the seeds that are shown."


def _unequal(methods: list[Contender], describe: Callable[[Contender], str]) -> str | None:
    """Returns each description with the methods that have it, or None if all have the same."""
    groups = grouped(methods, describe)
    phrases = [f"{describe(group[0])} for {', '.join(method.name for method in group)}" for group in groups]
    return "; ".join(phrases) if len(groups) > 1 else None
