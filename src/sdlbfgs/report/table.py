"""Makes the table of all runs, which the page shows and runs.csv holds."""

from typing import Any

from sdlbfgs.report.metrics import logged_columns
from sdlbfgs.report.runs import Comparison, Run, ranking_metric
from sdlbfgs.run_folder.columns import COLUMNS, LOGGED, OPTIONAL_COLUMNS

FIELDS = (
    *("comparison", "rank", "curve", "seed", "status", *COLUMNS, "folder", "message"),
    *(*OPTIONAL_COLUMNS, "code_version"),
)


def logged_in(runs: list[Run]) -> list[str]:
    """Returns the columns that the runs' modules have logged."""
    return logged_columns([row for run in runs for row in run.rows[-1:]])


def field_of(logged: str) -> str:
    """Returns the field for a logged column. It gets a prefix if the table has a field of that name already."""
    return LOGGED + logged if logged in (*FIELDS, "stage") else logged


def ranked(comparison: Comparison, drawn: Comparison) -> list[dict[str, Any]]:
    """Returns a row for each run. Those that finished and are drawn come first, ranked by their last value."""
    metric = ranking_metric(comparison.runs)
    logged = logged_in(comparison.runs)
    with_rank = {run.name for run in drawn.runs if run.status == "finished"}
    labels = {run.folder: curve.label for curve in comparison.curves for run in curve.runs}

    def order(run: Run) -> tuple[bool, bool, float]:
        return run.name not in with_rank, run.status != "finished", run.end(metric)

    return [
        {
            "comparison": comparison.title,
            "rank": rank if run.name in with_rank else "",
            "curve": labels[run.folder],
            "seed": run.config.get("seed", ""),
            "status": run.status,
            **{name: run.final(name) for name in COLUMNS + OPTIONAL_COLUMNS},
            **{field_of(name): run.final(name) for name in logged},
            "folder": run.name,
            "message": run.result.get("message", ""),
            "code_version": run.code_version,
            "stage": run.stage or "",
        }
        for rank, run in enumerate(sorted(comparison.runs, key=order), start=1)
    ]
