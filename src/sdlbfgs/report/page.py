"""The report: one page that needs no other file, with its figures and tables beside it."""

import base64
import math
import re
from collections import Counter
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader

from sdlbfgs.report import profile_figure, ranking_figure, scores, table
from sdlbfgs.report.comparison_figure import AXES, render
from sdlbfgs.report.metrics import ACCURACIES, GRADIENT_NORMS, LABELS, QUALITIES, measured
from sdlbfgs.report.ranking import FIELDS, Ranking, rank_methods
from sdlbfgs.report.runs import Comparison, compare, find_runs, ranking_metric
from sdlbfgs.report.versions import code_parts, conflicts
from sdlbfgs.run_folder import OWN_COLUMNS, is_of_test_set, replacing
from sdlbfgs.spreadsheet import to_csv

_FORMATS = ("png", "pdf")
_HEADINGS = LABELS | {"train_loss": "Objective", "train_sng": "Train SNG", "test_sng": "Test SNG"}
_DIGITS = (
    dict.fromkeys(LABELS, ".5g")
    | dict.fromkeys(ACCURACIES, ".2%")
    | dict.fromkeys(GRADIENT_NORMS, ".1e")
    | {"train_loss": ".7g", "test_r2": ".4f"}
)


def build_report(root: Path) -> Path:
    runs, folder = find_runs(root), root / "report"
    problems, code = rank_methods(runs), code_parts(runs)
    sections = [_section(comparison, number, folder) for number, comparison in enumerate(compare(runs), start=1)]
    rankings = [_ranking(ranking, number, folder) for number, ranking in enumerate(problems, start=1)]
    profiles = scores.profiles_of(problems)
    score_rows = scores.score_rows(profiles)
    environment = Environment(loader=PackageLoader("sdlbfgs.report", "."), autoescape=True, trim_blocks=True)
    environment.filters["number"] = lambda value, spec: "" if math.isnan(value) else format(value, spec)
    environment.globals.update(heading=_heading, digits=_digits, max_ratio=scores.MAX_RATIO)
    page = environment.get_template("page.html").render(
        name=root.resolve().name,
        statuses=Counter(run.status for run in runs),
        code=list(filter(None, code)),
        conflicts=conflicts(code),
        test_metrics=sorted({ranking.metric for ranking in problems if is_of_test_set(ranking.metric)}),
        scores=score_rows,
        profile=_saved(profile_figure.render(profiles, _FORMATS), folder, "profile") if len(problems) > 1 else None,
        rankings=rankings,
        sections=sections,
    )
    _write(folder / "scores.csv", to_csv(score_rows, scores.FIELDS))
    _write(folder / "summary.csv", to_csv([row for ranking in rankings for row in ranking["rows"]], FIELDS))
    _write(
        folder / "runs.csv",
        to_csv(
            [row for section in sections for row in section["rows"]],
            (*table.FIELDS, *map(table.field_of, table.logged_in(runs))),
        ),
    )
    _write(folder / "index.html", page.encode())
    return folder / "index.html"


def _heading(column: str) -> str:
    return _HEADINGS.get(column, column)


def _digits(column: str) -> str:
    return _DIGITS.get(column, ".5g")


def _ranking(ranking: Ranking, number: int, folder: Path) -> dict[str, Any]:
    """One method alone has no other to be told from."""
    rows, figure = ranking.rows(), None
    if sum(bool(row["rank"]) for row in rows) > 1:
        figure = _saved(ranking_figure.render(ranking, _FORMATS), folder, f"best-{_stem(number, ranking.title)}")
    columns = [name for name in measured(QUALITIES, rows) if name != ranking.metric]
    return vars(ranking) | {"rows": rows, "columns": columns, "figure": figure}


def _section(comparison: Comparison, number: int, folder: Path) -> dict[str, Any]:
    rows, metric = table.ranked(comparison), ranking_metric(comparison.runs)
    first = metric if metric in OWN_COLUMNS else table.field_of(metric)
    logged = map(table.field_of, table.logged_in(comparison.runs))
    columns = measured(dict.fromkeys((first, *QUALITIES, *GRADIENT_NORMS, *logged)), rows)
    figures = _figures(comparison, number, folder)
    return {"title": comparison.title, "metric": metric, "rows": rows, "columns": columns, "figures": figures}


def _figures(comparison: Comparison, number: int, folder: Path) -> list[dict[str, str]]:
    if not any(run.rows for run in comparison.runs):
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
