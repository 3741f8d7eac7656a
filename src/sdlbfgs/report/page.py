"""The report: one page that needs no other file, with its figures and tables beside it."""

import base64
import math
import re
from collections import Counter
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader

from sdlbfgs.report import ranking_figure
from sdlbfgs.report.comparison_figure import AXES, render
from sdlbfgs.report.figures import LABELS
from sdlbfgs.report.ranking import FIELDS, Ranking, rank_methods
from sdlbfgs.report.runs import Comparison, compare, find_runs
from sdlbfgs.report.table import ranked, to_csv
from sdlbfgs.run_folder import replacing

_FORMATS = ("png", "pdf")


def build_report(root: Path) -> Path:
    runs, folder = find_runs(root), root / "report"
    comparisons = compare(runs)
    tables = [ranked(comparison) for comparison in comparisons]
    sections = [
        {"title": comparison.title, "figures": _figures(comparison, number, folder), "rows": table}
        for number, (comparison, table) in enumerate(zip(comparisons, tables, strict=True), start=1)
    ]
    rankings = [_ranking(ranking, number, folder) for number, ranking in enumerate(rank_methods(runs), start=1)]
    environment = Environment(loader=PackageLoader("sdlbfgs.report", "."), autoescape=True, trim_blocks=True)
    environment.filters["number"] = lambda value, spec: "" if math.isnan(value) else format(value, spec)
    page = environment.get_template("page.html").render(
        name=root.resolve().name, statuses=Counter(run.status for run in runs), sections=sections, rankings=rankings
    )
    _write(folder / "summary.csv", to_csv([row for ranking in rankings for row in ranking["rows"]], FIELDS))
    _write(folder / "runs.csv", to_csv([row for table in tables for row in table]))
    _write(folder / "index.html", page.encode())
    return folder / "index.html"


def _ranking(ranking: Ranking, number: int, folder: Path) -> dict[str, Any]:
    """One method alone has no other to be told from."""
    rows, figure = ranking.rows(), None
    if sum(bool(row["rank"]) for row in rows) > 1:
        figure = _saved(ranking_figure.render(ranking, _FORMATS), folder, f"best-{_stem(number, ranking.title)}")
    return {"title": ranking.title, "rows": rows, "figure": figure}


def _figures(comparison: Comparison, number: int, folder: Path) -> list[dict[str, str]]:
    if not any(run.rows for curve in comparison.curves for run in curve.runs):
        return []
    stem = _stem(number, comparison.title)
    return [{"axis": LABELS[x]} | _saved(render(comparison, x, _FORMATS), folder, f"{stem}-{x}") for x in AXES]


def _stem(number: int, title: str) -> str:
    return f"{number:02}-{re.sub(r'[^a-z0-9]+', '-', title.lower())[:80].strip('-')}"


def _saved(images: list[bytes], folder: Path, stem: str) -> dict[str, str]:
    for kind, image in zip(_FORMATS, images, strict=True):
        _write(folder / f"{stem}.{kind}", image)
    return {"stem": stem, "png": base64.b64encode(images[0]).decode()}


def _write(file: Path, contents: bytes) -> None:
    with replacing(file) as stream:
        stream.write(contents)
