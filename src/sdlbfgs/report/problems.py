"""Sorts runs into problems: the sets of runs whose metrics can be compared."""

from collections import Counter

from sdlbfgs.report.runs import Run, dataset_titles, differing_keys, grouped, words
from sdlbfgs.run_folder import fingerprint

_OF_THE_PROBLEM = ("dataset.", "model.", "evaluation_size")
_ENDED = ("finished", "diverged", "failed")  # a run that is still going, or was interrupted, says nothing yet
_PRECISION = "trainer.precision"


def problems_of(runs: list[Run]) -> list[tuple[str, list[Run]]]:
    """Each problem's name and runs. Among a dataset's problems, a part's title is a better name than a list of keys."""
    title_of = dataset_titles(runs)
    found: list[tuple[str | None, str, list[Run]]] = []
    for of_dataset in grouped((run for run in runs if run.status in _ENDED), title_of):
        keys = [key for key in differing_keys(of_dataset) if key.startswith(_OF_THE_PROBLEM)]
        splits = [_by_precision(alike) for alike in grouped(of_dataset, _problem)]
        for split in splits:
            for problem in split:
                shown = words(problem[0].config, keys + [_PRECISION] * (len(split) > 1))
                part, *others = _parts(problem)
                is_named = not others and sum(map(len, splits)) > 1
                found.append((part if is_named else None, " ".join([title_of(problem[0]), *shown]), problem))
    uses = Counter(part for part, *_ in found)  # a part may hold several problems
    return [(str(part) if part and uses[part] == 1 else by_keys, problem) for part, by_keys, problem in found]


def _problem(run: Run) -> str:
    return fingerprint({key: value for key, value in run.config.items() if key.startswith(_OF_THE_PROBLEM)})


def _by_precision(runs: list[Run]) -> list[list[Run]]:
    """The precision is a setting of a method, unless a sweep gives each precision a part of its own."""
    groups = grouped(runs, lambda run: run.config.get(_PRECISION))
    uses = Counter(part for group in groups for part in _parts(group))
    return groups if all(any(uses[part] == 1 for part in _parts(group)) for group in groups) else [runs]


def _parts(runs: list[Run]) -> set[str | None]:
    return {run.config.get("sweep.part") for run in runs}
