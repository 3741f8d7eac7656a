"""Publishes the report's tables and panels as a W&B report, over runs that were logged online or synced."""

import io
import os
import re
from contextlib import redirect_stderr
from pathlib import Path
from typing import Any, Literal

from sdlbfgs.errors import UserError
from sdlbfgs.report.cells import estimate_of, score_text, verdict_of
from sdlbfgs.report.comparison_figure import AXES, metrics_of
from sdlbfgs.report.contenders import Contender
from sdlbfgs.report.contents import Choice, read_contents
from sdlbfgs.report.metrics import label_of
from sdlbfgs.report.ranking import Ranking
from sdlbfgs.report.runs import Comparison, Curve, Run, compare
from sdlbfgs.report.scores import score_rows
from sdlbfgs.run_folder.columns import MAXIMIZED, OWN_COLUMNS, result_key
from sdlbfgs.run_folder.configs import fingerprint

_RUN_FOLDER = re.compile(r"(?:offline-)?run-(?P<time>\d+_\d+)-(?P<id>.+)")


def describe(root: Path, entity: str | None, project: str | None, choice: Choice | None = None) -> Any:
    """Builds the report without contacting W&B."""
    try:
        import wandb_workspaces.reports.v2 as reports
    except ImportError as error:
        raise UserError("--wandb needs another package. Run: pip install wandb-workspaces") from error

    contents = read_contents(root, choice or Choice())
    runs = [run for run in contents.runs if run.rows]
    labels = contents.choice.labels
    entities = (entity, *(run.config.get("wandb.entity") for run in runs), os.environ.get("WANDB_ENTITY"))
    entity = next(filter(None, entities), None)
    if not runs or not entity:
        raise UserError("--wandb needs runs with metrics, and your W&B user or team. Name that with --entity.")

    def run_set(name: str, selected: list[Run], **grouping: Any) -> Any:
        filters = f"Config('fingerprint') in {[fingerprint(run.config) for run in selected]}"
        # Each resumption is a W&B run of its own, and the last has the whole curve.
        latest = [_latest_id(run.folder) for run in selected]
        if all(latest):
            filters += f" and Metric('ID') in {latest}"
        return reports.Runset(name=name, filters=filters, **grouping)

    def curves_grid(curves: list[Curve], axes: list[tuple[str, str]], average: Literal["mean", "median"]) -> Any:
        """Draws each curve as one line over its seeds, in a band from the least to the greatest."""
        run_sets = [run_set(curve.label, curve.runs, groupby=["config.method"]) for curve in curves]
        panels: list[Any] = [
            reports.LinePlot(
                title=f"{label_of(y, labels)} against {label_of(x, labels)}",
                x=x,
                y=[y],
                log_y=y in OWN_COLUMNS and y not in MAXIMIZED,
                groupby_aggfunc=average,
                groupby_rangefunc="minmax",
            )
            for x, y in axes
        ]
        return reports.PanelGrid(runsets=run_sets, panels=panels)

    def trials_grid(method: Contender, metric: str) -> Any:
        drawn = {each["key"]: each for trial in method.trials for each in trial.searched}
        columns = [
            reports.ParallelCoordinatesPlotColumn(_accessor(reports, key, method), display_name=key, log="log" in each)
            for key, each in drawn.items()
        ]
        columns.append(reports.ParallelCoordinatesPlotColumn(reports.SummaryMetric(result_key(metric))))
        plot = reports.ParallelCoordinatesPlot(
            columns, title=f"The trials of {method.name}", layout=reports.Layout(w=24, h=9)
        )
        return reports.PanelGrid(runsets=[run_set(f"{method.name}, trials", method.trials)], panels=[plot])

    blocks: list[Any] = []
    if scores := score_rows(contents.profiles):
        blocks += [reports.H2(text="Scores over all problems"), reports.MarkdownBlock(text=_scores(scores))]
    if len(contents.rankings) > 1:
        heads, *lines = ([_as_text(cell) for cell in line] for line in contents.overview.texts())
        blocks.append(reports.MarkdownBlock(text=_table(heads, lines)))
    for ranking in contents.rankings:
        text = _ranking(ranking, contents.cautions(ranking))
        blocks += [reports.H2(text=f"Which is best on {ranking.title}?"), reports.MarkdownBlock(text=text)]
        if ranking.is_study and ranking.runs:
            best = [method.best for method in ranking.methods if method.runs and not method.is_stored]
            metrics = dict.fromkeys([ranking.metric, *metrics_of(Comparison(ranking.title, best))])
            blocks.append(curves_grid(best, [*(("sfo", y) for y in metrics), ("seconds", ranking.metric)], "mean"))
        blocks += [trials_grid(method, ranking.chosen_by) for method in ranking.methods if method.trials]
    for comparison in compare([run for run in runs if not run.stage]):
        axes = [(x, y) for x in AXES for y in metrics_of(comparison)]
        blocks += [reports.H2(text=comparison.title), curves_grid(comparison.curves, axes, "median")]
    title = contents.choice.title or f"sdlbfgs: {root.resolve().name}"
    project = project or runs[0].config["wandb.project"]
    return reports.Report(entity=entity, project=project, title=title, blocks=blocks)


def _accessor(reports: Any, key: str, method: Contender) -> Any:
    """Returns where W&B has a searched key: in the config, or else in the summary for a place in a list."""
    if key.rpartition(".")[2].isdigit():
        return reports.SummaryMetric(f"searched/{key}")
    return reports.Config(f"{key}.name" if f"{key}.name" in method.trials[0].config else key)


def _scores(scores: list[dict[str, Any]]) -> str:
    heads = ["Rank", "Method", "Problems run", "Targets reached", "Score in SFO calls", "Score in seconds"]
    rows = [
        [row["rank"], _as_text(row["method"]), row["problems"], row["reached"]]
        + [score_text(row[name]) for name in ("sfo_score", "seconds_score")]
        for row in scores
    ]
    return _table(heads, rows)


def _ranking(ranking: Ranking, cautions: list[str]) -> str:
    heads = ["Rank", "Method", f"{_as_text(ranking.label)}, mean", "Against the best", "Best setting"]
    rows = [
        [row["rank"], _as_text(row["method"]), estimate_of(row), verdict_of(row), _as_text(row["setting"])]
        for row in ranking.rows
    ]
    return "\n\n".join([_table(heads, rows), *map(_as_text, ranking.notes + cautions)])


def _table(heads: list[str], rows: list[list[Any]]) -> str:
    return "\n".join(f"| {' | '.join(map(str, cells))} |" for cells in (heads, ["---"] * len(heads), *rows))


def _as_text(text: str) -> str:
    """Escapes all punctuation, so that Markdown shows a user's name as it is."""
    return re.sub(r"[!-/:-@\[-`{-~]", r"\\\g<0>", " ".join(text.split()))


def _latest_id(folder: Path) -> str | None:
    """Returns the ID of the last W&B run in a run folder, or None if it has none."""
    found = [match for path in folder.glob("wandb/*run-*") if (match := _RUN_FOLDER.fullmatch(path.name))]
    linked = (folder / "wandb" / "latest-run").resolve().name  # settles a tie in time
    return max(found, key=lambda match: (match["time"], match[0] == linked))["id"] if found else None


def publish(root: Path, entity: str | None, project: str | None, choice: Choice) -> str:
    """Sends the report to W&B, and returns its address."""
    report = describe(root, entity, project, choice)
    try:
        with redirect_stderr(io.StringIO()):  # where it would print the address too
            return report.save().url
    except Exception as error:  # of the network, the login or the service
        reason = " ".join(str(error).split())
        raise UserError(f"W&B did not take the report: {reason} Run `wandb login`, and check --entity.") from error
