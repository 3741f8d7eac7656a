"""The ranking of a comparison's runs."""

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
    """Returns the field for a logged column, which gives way to one of the table's own."""
    return LOGGED + logged if logged in (*FIELDS, "stage") else logged


def ranked(comparison: Comparison, drawn: Comparison) -> list[dict[str, Any]]:
    """Returns a row for each run. Those that finished and are drawn come first, ranked by their last value."""
    metric = ranking_metric(comparison.runs)
    logged = logged_in(comparison.runs)
    with_rank = {run.name for run in drawn.runs if run.status == "finished"}
    runs = [(run, curve) for curve in comparison.curves for run in curve.runs]
    runs.sort(key=lambda pair: (pair[0].name not in with_rank, pair[0].status != "finished", pair[0].end(metric)))
    return [
        {
            "comparison": comparison.title,
            "rank": rank if run.name in with_rank else "",
            "curve": curve.label,
            "seed": run.config.get("seed", ""),
            "status": run.status,
            **{name: run.final(name) for name in COLUMNS + OPTIONAL_COLUMNS},
            **{field_of(name): run.final(name) for name in logged},
            "folder": run.name,
            "message": run.result.get("message", ""),
            "code_version": run.code_version,
            "stage": run.stage or "",
        }
        for rank, (run, curve) in enumerate(runs, start=1)
    ]
