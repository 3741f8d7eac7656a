"""Sorts runs into problems: the sets of runs whose metrics can be compared."""

from collections import Counter
from dataclasses import dataclass, field, replace

from sdlbfgs.report.runs import Run, dataset_titles, differing_keys, grouped, words

_OF_THE_LOSS = ("dataset.", "model.", "evaluation_size")
_ENDED = ("finished", "diverged", "failed")  # a run that is still going, or was interrupted, says nothing yet
_PRECISION = "trainer.precision"


@dataclass
class Problem:
    """Runs that are ranked together."""

    title: str
    runs: list[Run]
    cautions: list[str] = field(default_factory=list)  # on why they are ranked apart from some that look alike


def problems_of(runs: list[Run]) -> list[Problem]:
    """Returns one problem for each loss, version of its data files and budget."""
    losses = _by_loss([run for run in runs if run.status in _ENDED])
    return [each for loss in losses for version in _by_files(loss) for each in _by_budget(version)]


def budget_of(run: Run) -> str:
    """Returns a run's budget, as the command line would give it."""
    keys = [key for key, limit in run.config.items() if key.startswith("budget.") and limit is not None]
    return " ".join(words(run.config, sorted(keys))) or "the default budget"


def _by_loss(runs: list[Run]) -> list[Problem]:
    """Among a dataset's problems, a part's title is a better name than a list of keys."""
    title_of = dataset_titles(runs)
    found: list[tuple[str | None, str, list[Run]]] = []
    for of_dataset in grouped(runs, title_of):
        keys = [key for key in differing_keys(of_dataset) if key.startswith(_OF_THE_LOSS)]
        splits = [_by_precision(alike) for alike in grouped(of_dataset, lambda run: run.digest(_OF_THE_LOSS))]
        for split in splits:
            for problem in split:
                shown = words(problem[0].config, keys + [_PRECISION] * (len(split) > 1))
                part, *others = _parts(problem)
                is_named = not others and sum(map(len, splits)) > 1
                found.append((part if is_named else None, " ".join([title_of(problem[0]), *shown]), problem))
    uses = Counter(part for part, *_ in found)  # a part may hold several problems
    return [Problem(str(part) if part and uses[part] == 1 else by_keys, runs) for part, by_keys, runs in found]


def _by_files(problem: Problem) -> list[Problem]:
    """A run that recorded no digest of its data files stays with the others only if those all agree."""

    def files(run: Run) -> str:
        return run.data_version if run.data_version.startswith("files") else "unknown files"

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


def _by_precision(runs: list[Run]) -> list[list[Run]]:
    """The precision is a setting of a method, unless a sweep gives each precision a part of its own."""
    groups = grouped(runs, lambda run: run.config.get(_PRECISION))
    uses = Counter(part for group in groups for part in _parts(group))
    return groups if all(any(uses[part] == 1 for part in _parts(group)) for group in groups) else [runs]


def _parts(runs: list[Run]) -> set[str | None]:
    return {run.config.get("sweep.part") for run in runs}
