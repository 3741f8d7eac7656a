"""The report's panels as a W&B report, over runs that were logged online or synced."""

import re
from pathlib import Path
from typing import Any

from sdlbfgs.errors import UserError
from sdlbfgs.report.comparison_figure import AXES, metrics_of
from sdlbfgs.report.metrics import LABELS, label_of
from sdlbfgs.report.ranking import rank_methods
from sdlbfgs.report.runs import Curve, compare, find_runs
from sdlbfgs.report.scores import profiles_of, score_rows
from sdlbfgs.run_folder import MAXIMIZED, OWN_COLUMNS, fingerprint


def describe(root: Path, entity: str | None, project: str | None) -> Any:
    """Builds the report without contacting W&B."""
    try:
        import wandb_workspaces.reports.v2 as reports
    except ImportError as error:
        raise UserError("--wandb needs another package. Run: pip install wandb-workspaces") from error

    all_runs = find_runs(root)
    runs = [run for run in all_runs if run.rows]
    entity = entity or next(filter(None, (run.config.get("wandb.entity") for run in runs)), None)
    if not runs or not entity:
        raise UserError("--wandb needs runs with metrics, and your W&B user or team. Name that with --entity.")

    def run_set(curve: Curve) -> Any:
        fingerprints = [fingerprint(run.config) for run in curve.runs]
        filters = f"Config('fingerprint') in {fingerprints}"
        # Each resumption is a W&B run of its own, and the last has the whole curve.
        if all(latest := [_latest_id(run.folder) for run in curve.runs]):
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
    if scores := score_rows(profiles_of(rank_methods(all_runs))):
        blocks += [reports.H2(text="Scores over all problems"), reports.MarkdownBlock(text=_markdown(scores))]
    for comparison in compare(runs):
        panels = [panel(x, y) for x in AXES for y in metrics_of(comparison)]
        grid = reports.PanelGrid(runsets=[run_set(curve) for curve in comparison.curves], panels=panels)
        blocks += [reports.H2(text=comparison.title), grid]
    project = project or runs[0].config["wandb.project"]
    return reports.Report(entity=entity, project=project, title=f"sdlbfgs: {root.resolve().name}", blocks=blocks)


def _markdown(scores: list[dict[str, Any]]) -> str:
    lines = [
        "| Rank | Method | Problems run | Targets reached | Score in SFO calls | Score in seconds |",
        "|" + " --- |" * 6,
    ]
    for row in scores:
        name = re.sub(r"[!-/:-@\[-`{-~]", r"\\\g<0>", " ".join(row["method"].split()))  # users' names are text
        cells = (
            row["rank"],
            name,
            row["problems"],
            row["reached"],
            f"{row['sfo_score']:.3f}",
            f"{row['seconds_score']:.3f}",
        )
        lines.append(f"| {' | '.join(map(str, cells))} |")
    return "\n".join(lines)


def _latest_id(folder: Path) -> str | None:
    """W&B names its folders [offline-]run-TIME-ID. Its link to the latest settles a tie."""
    latest = (folder / "wandb" / "latest-run").resolve().name
    names = [path.name for path in folder.glob("wandb/*run-*-*")]
    return max(names, key=lambda name: (name.split("-")[-2], name == latest)).split("-")[-1] if names else None


def publish(root: Path, entity: str | None, project: str | None) -> str:
    """Returns the report's address."""
    report = describe(root, entity, project)
    try:
        return report.save().url
    except Exception as error:  # of the network, the login or the service
        reason = " ".join(str(error).split())
        raise UserError(f"W&B did not take the report: {reason} Run `wandb login`, and check --entity.") from error
