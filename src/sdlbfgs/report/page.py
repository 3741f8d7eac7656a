"""The report: one page that needs no other file, with its figures and table beside it."""

import base64
import math
import re
from collections import Counter
from pathlib import Path

from jinja2 import Environment, PackageLoader

from sdlbfgs.report.comparison_figure import AXES, render
from sdlbfgs.report.figures import LABELS
from sdlbfgs.report.runs import Comparison, compare, find_runs
from sdlbfgs.report.table import ranked, to_csv
from sdlbfgs.run_folder import replacing


def build_report(root: Path) -> Path:
    runs, folder = find_runs(root), root / "report"
    comparisons = compare(runs)
    tables = [ranked(comparison) for comparison in comparisons]
    sections = [
        {"title": comparison.title, "figures": _figures(comparison, number, folder), "rows": table}
        for number, (comparison, table) in enumerate(zip(comparisons, tables, strict=True), start=1)
    ]
    environment = Environment(loader=PackageLoader("sdlbfgs.report", "."), autoescape=True, trim_blocks=True)
    environment.filters["number"] = lambda value, spec: "" if math.isnan(value) else format(value, spec)
    page = environment.get_template("page.html").render(
        name=root.resolve().name, statuses=Counter(run.status for run in runs), sections=sections
    )
    _write(folder / "runs.csv", to_csv([row for table in tables for row in table]))
    _write(folder / "index.html", page.encode())
    return folder / "index.html"


def _figures(comparison: Comparison, number: int, folder: Path) -> list[dict[str, str]]:
    if not any(run.rows for curve in comparison.curves for run in curve.runs):
        return []
    figures = []
    for x in AXES:
        stem = f"{number:02}-{re.sub(r'[^a-z0-9]+', '-', comparison.title.lower())[:80].strip('-')}-{x}"
        png, pdf = render(comparison, x, ("png", "pdf"))
        _write(folder / f"{stem}.png", png)
        _write(folder / f"{stem}.pdf", pdf)
        figures.append({"axis": LABELS[x], "stem": stem, "png": base64.b64encode(png).decode()})
    return figures


def _write(file: Path, contents: bytes) -> None:
    with replacing(file) as stream:
        stream.write(contents)
