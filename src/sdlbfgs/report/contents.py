"""Gathers what a report says of a folder of runs, whether it becomes a page or a W&B report."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

from sdlbfgs.errors import UserError
from sdlbfgs.report.cautions import cautions_of
from sdlbfgs.report.metrics import measured
from sdlbfgs.report.overview import Overview, overview_of
from sdlbfgs.report.problems import problems_of
from sdlbfgs.report.ranking import Ranking, ranking_of
from sdlbfgs.report.runs import Comparison, Run, compare, curves_of, find_runs
from sdlbfgs.report.scores import Profile, profiles_of
from sdlbfgs.report.stored import BESIDE_THE_RUNS, read_table, stored_runs
from sdlbfgs.run_folder.columns import OWN_COLUMNS, columns_of


@dataclass(frozen=True)
class Choice:
    """Says what the reader asks for. By default that is all the methods, by the metric for which they were tuned."""

    methods: tuple[str, ...] = ()
    metric: str | None = None
    mode: str | None = None
    title: str | None = None
    labels: dict[str, str] = field(default_factory=dict)  # new words for a method, a problem or a metric


@dataclass
class Contents:
    """Holds the chosen runs of a folder, with their rankings."""

    runs: list[Run]
    rankings: list[Ranking]
    all_methods: list[str]  # of the folder, chosen or not, so that each has the same colour in any report
    choice: Choice
    is_by_other_metric: bool = False  # than the one for which the runs were tuned

    @cached_property
    def profiles(self) -> list[Profile]:
        return profiles_of(self.rankings)

    @cached_property
    def overview(self) -> Overview:
        """Returns the table of methods by problems. On several problems, the methods are in their scores' order."""
        is_one = len(self.rankings) == 1
        methods = (
            [each.name for each in self.rankings[0].methods] if is_one else [each.method for each in self.profiles]
        )
        return overview_of(self.rankings, methods)

    def cautions(self, ranking: Ranking) -> list[str]:
        """Returns the cautions on a ranking, with one more if its runs lack the metric that the reader asked for."""
        cautions = cautions_of(ranking)
        asked = self.choice.metric
        if asked not in (None, ranking.metric):
            cautions.append(f"The runs on {ranking.title} have no {asked}, so they are ranked by {ranking.metric}.")
        return cautions

    def curves_alone(self, comparison: Comparison) -> Comparison:
        """Returns a comparison without a study's trials, and without the runs of a setting that is no longer best."""
        ranked = {run.name for ranking in self.rankings for run in ranking.runs}
        curves = curves_of([run for run in comparison.runs if not run.stage or run.name in ranked])
        return Comparison(comparison.title, curves)

    def comparisons(self) -> list[Comparison]:
        return compare(self.runs)


def read_contents(root: Path, choice: Choice) -> Contents:
    """Reads the runs under a folder, keeps those of the chosen methods, and ranks them by the chosen metric."""
    runs = find_runs(root)
    table = read_table(root / BESIDE_THE_RUNS) if (root / BESIDE_THE_RUNS).exists() else []
    stored = [run for problem in problems_of(runs) for run in stored_runs(problem, table)] if table else []
    all_methods = sorted({run.method for run in (*runs, *stored) if run.status != "unreadable"})
    for name in choice.methods:
        if not any(name in _names_of(run) for run in (*runs, *stored)):
            raise UserError(f"There is no method {name!r} under {root}. Choose from {', '.join(all_methods)}.")
    if choice.methods:
        runs = [run for run in runs if _names_of(run).intersection(choice.methods)]
        chosen = {run.method for run in stored if _names_of(run).intersection(choice.methods)}
        table = [line for line in table if line.method in chosen]
        if not runs:
            raise UserError("Those methods are all stored results. Add one that has runs in this folder.")
    is_by_other_metric = choice.metric is not None and any(run.tuned_metric != choice.metric for run in runs)
    if choice.metric is not None:
        tune = {"tune.metric": choice.metric, "tune.mode": _checked_mode(runs, choice)}
        for run in runs:
            if run.stage != "trial":  # a trial keeps the metric by which it chose the setting
                run.config |= tune
    labels = choice.labels
    if labels:
        _check_labels(labels, runs, all_methods)
        for run in runs:
            run.label = labels.get(run.method)
            if run.result.get("dataset") in labels:
                run.result["dataset"] = labels[run.result["dataset"]]
    problems = problems_of(runs)
    for problem in problems if table and not is_by_other_metric else ():
        problem.runs += [replace(run, label=labels.get(run.method)) for run in stored_runs(problem, table)]
    rankings = list(map(ranking_of, problems))
    for ranking in rankings:
        ranking.labels = labels
        ranking.problem.title = labels.get(ranking.title, ranking.title)
    return Contents(runs, rankings, [labels.get(name, name) for name in all_methods], choice, is_by_other_metric)


def _check_labels(labels: dict[str, str], runs: list[Run], methods: list[str]) -> None:
    """Refuses a label for something that the report lacks, and one that would make two methods one."""
    rows = [run.answer for run in runs]
    datasets = [run.result["dataset"] for run in runs if "dataset" in run.result]
    problems = [problem.title for problem in problems_of(runs)]
    known = dict.fromkeys([*methods, *datasets, *problems, *measured(columns_of(rows), rows)])
    for name in labels.keys() - known.keys():
        raise UserError(f"The report has no {name!r} to label. Choose from {', '.join(known)}.")
    for names in (methods, set(datasets), problems):
        if len({labels.get(name, name) for name in names}) < len(names):
            raise UserError("Two methods, or two problems, would have the same label. Give each its own.")


def _names_of(run: Run) -> set[str | None]:
    """Returns the names by which `--methods` may select a run."""
    return {run.method, run.config.get("name"), run.config.get("optimizer.name")}


def _checked_mode(runs: list[Run], choice: Choice) -> str | None:
    """Refuses a metric that no run has. Returns its direction, which only a logged metric needs."""
    rows = [run.answer for run in runs]
    known = measured(columns_of(rows), rows)
    if choice.metric not in known:
        raise UserError(f"These runs have no metric {choice.metric!r}. Choose from {', '.join(known)}.")
    modes = [choice.mode, *(run.config.get("tune.mode") for run in runs if run.tuned_metric == choice.metric)]
    mode = next(filter(None, modes), None)
    if not mode and choice.metric not in OWN_COLUMNS:
        raise UserError(f"It is not known whether more {choice.metric} is better. Add --mode min or --mode max.")
    return mode
