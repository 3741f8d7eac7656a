"""Makes the table of all runs, which the page shows and runs.csv holds."""

import math
from typing import Any

from sdlbfgs.report.metrics import logged_columns
from sdlbfgs.report.runs import Comparison, Run, differing_keys, grouped, ranking_metric, searched_keys
from sdlbfgs.run_folder.columns import COLUMNS, LOGGED, OPTIONAL_COLUMNS

FIELDS = (
    *("comparison", "rank", "curve", "seed", "status", *COLUMNS, "folder", "message"),
    *(*OPTIONAL_COLUMNS, "code_version"),
)
LAST_FIELDS = ("stage", "method", "peak_memory_mb")  # after the logged columns, and before the varied keys


def logged_in(runs: list[Run]) -> list[str]:
    """Returns the columns that the runs' modules have logged."""
    return logged_columns([run.answer for run in runs])


def varied_keys(runs: list[Run]) -> list[str]:
    """Returns the keys that were searched, and those that a sweep has varied among the runs of one optimizer."""
    alike = grouped(
        runs, lambda run: tuple(run.config.get(f"{kind}.name") for kind in ("optimizer", "dataset", "model"))
    )
    listed = [key for each in alike for key in differing_keys([run for run in each if run.stage != "trial"])]
    searched = searched_keys(runs)
    others = [
        key
        for key in listed
        if not any(f"{key}.".startswith(f"{each}.") or each.startswith(f"{key}.") for each in searched)
    ]
    return sorted({*searched, *others}.difference(FIELDS, LAST_FIELDS))


def _value_of(run: Run, key: str) -> Any:
    """Returns a key's value in a run, where the key may name a group, or a place in a list."""
    whole, _, place = key.rpartition(".")
    items = run.config.get(whole)
    value = run.config.get(key, run.config.get(f"{key}.name"))
    if isinstance(items, list) and place.isdigit() and int(place) < len(items):
        value = items[int(place)]
    return "" if value is None else value


def field_of(logged: str) -> str:
    """Returns the field for a logged column. It gets a prefix if the table has a field of that name already."""
    return LOGGED + logged if logged in (*FIELDS, *LAST_FIELDS) else logged


def ranked(comparison: Comparison, drawn: Comparison) -> list[dict[str, Any]]:
    """Returns a row for each run. Those that finished and are drawn come first, ranked by their last value."""
    metric = ranking_metric(comparison.runs)
    logged = logged_in(comparison.runs)
    keys = varied_keys(comparison.runs)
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
            "method": run.method,
            "peak_memory_mb": run.result.get("peak_memory_mb", math.nan),
            "stage": run.stage or "",
            **{key: _value_of(run, key) for key in keys},
        }
        for rank, run in enumerate(sorted(comparison.runs, key=order), start=1)
    ]
