"""The ranking of a comparison's runs."""

import csv
import io
import math
from typing import Any

from sdlbfgs.report.runs import Comparison, Run
from sdlbfgs.run_folder import COLUMNS, REGRESSION_COLUMNS

FIELDS = ("comparison", "rank", "curve", "seed", "status", *COLUMNS, "folder", "message", *REGRESSION_COLUMNS)


def ranked(comparison: Comparison) -> list[dict[str, Any]]:
    """Finished runs by their last objective, and then the others, which get no rank."""
    runs = sorted(((run, curve) for curve in comparison.curves for run in curve.runs), key=lambda pair: _order(pair[0]))
    return [
        {
            "comparison": comparison.title,
            "rank": rank if run.status == "finished" else "",
            "curve": curve.label,
            "seed": run.config.get("seed", ""),
            "status": run.status,
            **{name: run.final(name) for name in COLUMNS + REGRESSION_COLUMNS},
            "folder": run.name,
            "message": run.result.get("message", ""),
        }
        for rank, (run, curve) in enumerate(runs, start=1)
    ]


def to_csv(rows: list[dict[str, Any]], fields: tuple[str, ...] = FIELDS) -> bytes:
    text = io.StringIO()
    writer = csv.DictWriter(text, fields)
    writer.writeheader()
    writer.writerows({name: _cell(value) for name, value in row.items()} for row in rows)
    return text.getvalue().encode()


def _order(run: Run) -> float:
    return run.final("train_loss") if run.status == "finished" and run.rows else math.inf


def _cell(value: Any) -> Any:
    if isinstance(value, float) and math.isnan(value):
        return ""
    # A spreadsheet would run such text as a formula.
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value
