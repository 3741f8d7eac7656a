"""Sorts runs into problems: the sets of runs whose metrics can be compared."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

from sdlbfgs.report.runs import Run, dataset_titles, differing_keys, grouped, searched_keys, words
from sdlbfgs.run_folder.configs import fingerprint, problem_keys

_ENDED = ("finished", "diverged", "failed")  # a run that is still going, or was interrupted, says nothing yet
_OF_A_VARIANT = ("model.", "trainer.precision")


@dataclass
class Problem:
    """Holds the runs that are ranked together."""

    title: str
    runs: list[Run]
    cautions: list[str] = field(default_factory=list)  # on why they are ranked apart from some that look alike


def problems_of(runs: list[Run]) -> list[Problem]:
    """Returns one problem for each loss, version of its data files and budget."""
    problems = _by_loss([run for run in runs if run.status in _ENDED])
    problems = [each for problem in problems for each in _by_files(problem)]
    return [each for problem in problems for each in _by_budget(problem)]


def budget_of(run: Run) -> str:
    """Returns a run's budget, as the command line would give it."""
    keys = [key for key, limit in run.config.items() if key.startswith("budget.") and limit is not None]
    return " ".join(words(run.config, sorted(keys))) or "the default budget"


def _by_loss(runs: list[Run]) -> list[Problem]:
    """Returns one problem for each loss that the runs minimize.

    Its title is its dataset's, with the keys that set it apart from the others on that dataset. If one of several is
    alone in a part of a sweep, it takes that part's title, which reads better.
    """
    dataset_title = dataset_titles(runs)
    found: list[tuple[Problem, str | None]] = []  # each with the title of its part, if it could take that
    for of_dataset in grouped(runs, dataset_title):
        searched = searched_keys(of_dataset)
        metrics = {run.tuned_metric for run in of_dataset}
        of_problem = {run.name: problem_keys(run.config, metrics, searched) for run in of_dataset}
        differing = [key for key in differing_keys(of_dataset) if any(key in keys for keys in of_problem.values())]
        losses = list(map(_by_parts, _with_equal_keys(of_dataset, of_problem)))
        has_several = sum(map(len, losses)) > 1
        for variants in losses:
            setting_apart = differing_keys([group[0] for group in variants])
            keys = dict.fromkeys([*differing, *(key for key in setting_apart if key.startswith(_OF_A_VARIANT))])
            for group in variants:
                title = " ".join([dataset_title(group[0]), *words(group[0].config, list(keys))])
                part, *other_parts = _parts(group)
                found.append((Problem(title, group), part if has_several and not other_parts else None))
    uses = Counter(part for _, part in found)  # a part may hold several problems
    for problem, part in found:
        if part and uses[part] == 1:
            problem.title = str(part)
    return [problem for problem, _ in found]


def _with_equal_keys(runs: list[Run], keys: dict[str, dict[str, Any]]) -> list[list[Run]]:
    """Groups the runs by their keys, which are under their names."""
    return grouped(runs, lambda run: fingerprint(keys[run.name]))


def _by_files(problem: Problem) -> list[Problem]:
    """Splits a problem if its data files changed between runs.

    A run that recorded no digest of its files stays with the others only if those all agree.
    """

    def files(run: Run) -> str:
        return run.data_version.partition(",")[0] if run.data_version.startswith("files") else "unknown files"

    if len({files(run) for run in problem.runs} - {"unknown files"}) < 2:
        return [problem]
    caution = (
        f"The data of {problem.title} changed between runs, so each version is ranked apart. To rank all the methods "
        "together, run them again into a new folder."
    )
    return [Problem(f"{problem.title} ({files(runs[0])})", runs, [caution]) for runs in grouped(problem.runs, files)]


def _by_budget(problem: Problem) -> list[Problem]:
    """Splits the runs if some method ran on several budgets, since its longest would pass for its best setting."""
    if all(len(set(map(budget_of, runs))) == 1 for runs in grouped(problem.runs, lambda run: run.method)):
        return [problem]
    cautions = [*problem.cautions, f"The runs on {problem.title} have different budgets, so each is ranked apart."]
    return [
        replace(problem, title=f"{problem.title} ({budget_of(runs[0])})", runs=runs, cautions=cautions)
        for runs in grouped(problem.runs, budget_of)
    ]


def _by_parts(runs: list[Run]) -> list[list[Run]]:
    """Splits the runs if a sweep gives each precision or model its own part. Otherwise those are just settings."""
    searched = searched_keys(runs)
    keys = [key for key in differing_keys(runs) if key.startswith(_OF_A_VARIANT) and key not in searched]
    groups = grouped(runs, lambda run: tuple(words(run.config, keys)))
    uses = Counter(part for group in groups for part in _parts(group))
    return groups if all(any(part and uses[part] == 1 for part in _parts(group)) for group in groups) else [runs]


def _parts(runs: list[Run]) -> set[str | None]:
    """Returns the titles of the sweep's parts to which the runs belong."""
    return {run.config.get("sweep.part") for run in runs}
