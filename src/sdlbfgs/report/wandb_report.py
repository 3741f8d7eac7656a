"""Publishes the report's tables and panels as a W&B report, over runs that were logged online or synced."""

import re
from pathlib import Path
from typing import Any

from sdlbfgs.errors import UserError
from sdlbfgs.report.cells import estimate_of, verdict_of
from sdlbfgs.report.comparison_figure import AXES, metrics_of
from sdlbfgs.report.contents import Choice, read_contents
from sdlbfgs.report.metrics import LABELS, label_of
from sdlbfgs.report.ranking import Ranking
from sdlbfgs.report.runs import Curve, compare
from sdlbfgs.report.scores import profiles_of, score_rows
from sdlbfgs.run_folder.columns import MAXIMIZED, OWN_COLUMNS
from sdlbfgs.run_folder.configs import fingerprint


def describe(root: Path, entity: str | None, project: str | None, choice: Choice | None = None) -> Any:
    """Builds the report without contacting W&B."""
    try:
        import wandb_workspaces.reports.v2 as reports
    except ImportError as error:
        raise UserError("--wandb needs another package. Run: pip install wandb-workspaces") from error

    contents = read_contents(root, choice or Choice())
    runs = [run for run in contents.runs if run.rows]
    entity = entity or next(filter(None, (run.config.get("wandb.entity") for run in runs)), None)
    if not runs or not entity:
        raise UserError("--wandb needs runs with metrics, and your W&B user or team. Name that with --entity.")

    def run_set(curve: Curve) -> Any:
        fingerprints = [fingerprint(run.config) for run in curve.runs]
        filters = f"Config('fingerprint') in {fingerprints}"
        # Each resumption is a W&B run of its own, and the last has the whole curve.
        latest = [_latest_id(run.folder) for run in curve.runs]
        if all(latest):
            filters += f" and Metric('ID') in {latest}"
        # All seeds of a curve share their optimizer, so this groups them into one line.
        return reports.Runset(name=curve.label, filters=filters, groupby=["config.optimizer_name"])

    def panel(x: str, y: str) -> Any:
        title = f"{label_of(y)} against {LABELS[x]}"
        log_y = y in OWN_COLUMNS and y not in MAXIMIZED
        return reports.LinePlot(
            title=title, x=x, y=[y], log_y=log_y, groupby_aggfunc="median", groupby_rangefunc="minmax"
        )

    blocks: list[Any] = []
    if scores := score_rows(profiles_of(contents.rankings)):
        blocks += [reports.H2(text="Scores over all problems"), reports.MarkdownBlock(text=_scores(scores))]
    for ranking in contents.rankings:
        text = _ranking(ranking, contents.cautions(ranking))
        blocks += [reports.H2(text=f"Which is best on {ranking.title}?"), reports.MarkdownBlock(text=text)]
    for comparison in map(contents.curves_alone, compare(runs)):
        if not comparison.curves:
            continue
        panels = [panel(x, y) for x in AXES for y in metrics_of(comparison)]
        grid = reports.PanelGrid(runsets=[run_set(curve) for curve in comparison.curves], panels=panels)
        blocks += [reports.H2(text=comparison.title), grid]
    project = project or runs[0].config["wandb.project"]
    return reports.Report(entity=entity, project=project, title=f"sdlbfgs: {root.resolve().name}", blocks=blocks)


def _scores(scores: list[dict[str, Any]]) -> str:
    heads = ["Rank", "Method", "Problems run", "Targets reached", "Score in SFO calls", "Score in seconds"]
    rows = [
        [row["rank"], _as_text(row["method"]), row["problems"], row["reached"]]
        + [f"{row[name]:.3f}" for name in ("sfo_score", "seconds_score")]
        for row in scores
    ]
    return _table(heads, rows)


def _ranking(ranking: Ranking, cautions: list[str]) -> str:
    heads = ["Rank", "Method", f"{_as_text(label_of(ranking.metric))}, mean", "Against the best", "Best setting"]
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
    names = [path.name for path in folder.glob("wandb/*run-*-*")]  # each is [offline-]run-TIME-ID
    if not names:
        return None
    linked = (folder / "wandb" / "latest-run").resolve().name  # settles a tie in time
    latest = max(names, key=lambda name: (name.split("-")[-2], name == linked))
    return latest.split("-")[-1]


def publish(root: Path, entity: str | None, project: str | None, choice: Choice) -> str:
    """Sends the report to W&B, and returns its address."""
    report = describe(root, entity, project, choice)
    try:
        return report.save().url
    except Exception as error:  # of the network, the login or the service
        reason = " ".join(str(error).split())
        raise UserError(f"W&B did not take the report: {reason} Run `wandb login`, and check --entity.") from error
