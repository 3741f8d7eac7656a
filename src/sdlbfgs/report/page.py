"""Builds the report: one page that needs no other file, with its figures and tables beside it."""

import base64
import math
import re
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader

from sdlbfgs.report import (
    comparison_figure,
    latex,
    profile_figure,
    ranking_figure,
    scores,
    stored,
    table,
    tuning_figures,
)
from sdlbfgs.report.cautions import code_conflicts, code_parts
from sdlbfgs.report.cells import estimate_of, verdict_of
from sdlbfgs.report.contents import Choice, Contents, read_contents
from sdlbfgs.report.metrics import ACCURACIES, GRADIENT_NORMS, LABELS, QUALITIES, measured
from sdlbfgs.report.overview import cell_text
from sdlbfgs.report.panels import Images, Palette
from sdlbfgs.report.ranking import FIELDS, Ranking
from sdlbfgs.report.runs import Comparison, ranking_metric
from sdlbfgs.report.terminal import lines_for_terminal
from sdlbfgs.run_folder.columns import OWN_COLUMNS, is_of_test_set
from sdlbfgs.run_folder.configs import fingerprint
from sdlbfgs.run_folder.writing import replacing, writing
from sdlbfgs.spreadsheet import to_csv

_HEADINGS = LABELS | {"train_loss": "Objective", "train_sng": "Train SNG", "test_sng": "Test SNG"}
_DIGITS = (
    dict.fromkeys(LABELS, ".5g")
    | dict.fromkeys(ACCURACIES, ".2%")
    | dict.fromkeys(GRADIENT_NORMS, ".1e")
    | {"train_loss": ".7g", "test_r2": ".4f"}
)
_LINK_TO_A_FIGURE = re.compile(rb'<a href="([a-z0-9-]+\.(?:png|pdf))">')


def build_report(root: Path, choice: Choice | None = None) -> Path:
    """Writes the report of the runs under a folder, prints its cautions, and returns the page's path."""
    contents = read_contents(root, choice or Choice())
    for line in lines_for_terminal(contents):
        print(line, flush=True)
    folder = root / "report"
    if contents.choice.metric and contents.is_by_other_metric:
        folder /= _folder_name(contents.choice.metric)
    files = _Files(contents).make(contents.choice.title or f"sdlbfgs report: {root.resolve().name}")
    _remove_stale_figures(folder, files)
    for name, data in files.items():
        with replacing(folder / name) as stream:
            stream.write(data)
    return folder / "index.html"


def summary_csv(contents: Contents) -> bytes:
    return to_csv([row for ranking in contents.rankings for row in ranking.rows], FIELDS)


def runs_csv(contents: Contents) -> bytes:
    rows = [row for each in contents.comparisons() for row in table.ranked(each, contents.curves_alone(each))]
    logged = map(table.field_of, table.logged_in(contents.runs))
    fields = dict.fromkeys([*table.FIELDS, *logged, *table.LAST_FIELDS, *(name for row in rows for name in row)])
    return to_csv(rows, tuple(fields))


class _Files:
    """Makes the page, and keeps each figure that it shows as files too."""

    def __init__(self, contents: Contents) -> None:
        self._contents = contents
        self._palette = Palette(contents.all_methods, contents.choice.labels)
        self._figures: dict[str, bytes] = {}

    def make(self, title: str) -> dict[str, bytes]:
        """Returns each file of the report under its file name.

        The page comes first, since the next report reads from it which figures to remove.
        """
        contents = self._contents
        sections = [self._section(each, number) for number, each in enumerate(contents.comparisons(), start=1)]
        rankings = [self._ranking(each, number) for number, each in enumerate(contents.rankings, start=1)]
        profiles = contents.profiles
        profile = self._keep(profile_figure.render(profiles, self._palette), "profile") if len(rankings) > 1 else None
        code = code_parts(contents.runs)
        page = _template(contents.choice.labels).render(
            title=title,
            overview=contents.overview,
            statuses=Counter(run.status for run in contents.runs),
            code=list(filter(None, code)),
            conflicts=code_conflicts(code),
            test_metrics=sorted({each.chosen_by for each in contents.rankings if is_of_test_set(each.chosen_by)}),
            scores=scores.score_rows(profiles),
            profile=profile,
            rankings=rankings,
            sections=sections,
        )
        return {
            "index.html": page.encode(),
            "scores.csv": to_csv(scores.score_rows(profiles), scores.FIELDS),
            "summary.csv": summary_csv(contents),
            "runs.csv": runs_csv(contents),
            "overview.csv": contents.overview.csv(),
            "overview.tex": latex.overview_table(contents.overview).encode(),
            "table.tex": latex.tables([(each, contents.cautions(each)) for each in contents.rankings]).encode(),
            **self._results(),
            **self._figures,
        }

    def _results(self) -> dict[str, bytes]:
        """Returns the table of a study's results, among which a later method can be ranked."""
        lines = b"".join(stored.lines_of(each.problem, each.methods, each.metric) for each in self._contents.rankings)
        return {stored.RESULTS: lines} if lines else {}

    def _ranking(self, ranking: Ranking, number: int) -> dict[str, Any]:
        """Draws a ranking's figures, and returns what the template shows of it."""
        stem = _stem(number, ranking.title)
        drawn = {}
        ranked = sum(bool(row["rank"]) for row in ranking.rows)
        if ranked > 1 or (ranked and ranking.is_study):
            drawn["best"] = ranking_figure.render_best(ranking, self._palette)
        if ranked > 1 and ranking_figure.are_close(ranking):
            drawn["gap"] = ranking_figure.render_gaps(ranking, self._palette)
        if ranking.trials:
            drawn["tuning"] = tuning_figures.render_cost(ranking, self._palette)
            drawn["keys"] = tuning_figures.render_sensitivity(ranking, self._palette)
        return {
            "ranking": ranking,
            "cautions": self._contents.cautions(ranking),
            "columns": [name for name in measured(QUALITIES, ranking.rows) if name != ranking.metric],
            "figures": {kind: self._keep(images, f"{kind}-{stem}") for kind, images in drawn.items()},
        }

    def _section(self, comparison: Comparison, number: int) -> dict[str, Any]:
        """Draws a comparison's figures, and returns what the template shows of it under "All runs"."""
        curves = self._contents.curves_alone(comparison)
        rows = table.ranked(comparison, curves)
        metric = ranking_metric(comparison.runs)
        ranking_field = metric if metric in OWN_COLUMNS else table.field_of(metric)
        logged = map(table.field_of, table.logged_in(comparison.runs))
        is_study = all(run.stage for run in comparison.runs)
        figures = []
        if any(run.rows for run in curves.runs):
            stem = _stem(number, comparison.title)
            x_axes = ("sfo",) if is_study else comparison_figure.AXES
            for x in x_axes:
                images = comparison_figure.render(curves, x, palette=self._palette)
                figures.append({"axis": LABELS[x]} | self._keep(images, f"{stem}-{x}"))
        return {
            "title": comparison.title,
            "metric": metric,
            "rows": rows,
            "is_study": is_study,
            "columns": measured(dict.fromkeys((ranking_field, *QUALITIES, *GRADIENT_NORMS, *logged)), rows),
            "figures": figures,
        }

    def _keep(self, images: Images, stem: str) -> dict[str, str]:
        """Keeps a figure's files for the report's folder, and returns what the page needs to embed and link it."""
        self._figures |= {f"{stem}.{kind}": image for kind, image in images.items()}
        return {"stem": stem, "png": base64.b64encode(images["png"]).decode()}


def _template(labels: dict[str, str]) -> Any:
    environment = Environment(loader=PackageLoader("sdlbfgs.report", "."), autoescape=True, trim_blocks=True)
    environment.filters["number"] = lambda value, spec: "" if math.isnan(value) else format(value, spec)
    environment.globals.update(
        heading=lambda column: (_HEADINGS | labels).get(column, column),
        cell=cell_text,
        digits=lambda column: _DIGITS.get(column, ".5g"),
        estimate=lambda row: str(estimate_of(row)),
        verdict=verdict_of,
        max_ratio=scores.MAX_RATIO,
    )
    return environment.get_template("page.html")


def _stem(number: int, title: str) -> str:
    """Returns the start of a figure's file name, such as `01-mnist`."""
    slug = re.sub(r"[^a-z0-9]+", "-", title.lower())[:80].strip("-")
    return f"{number:02}-{slug}"


def _folder_name(metric: str) -> str:
    """Returns the name of the folder for a report by this metric, which differs for any two metrics."""
    plain = re.sub(r"[^a-z0-9_]", "-", metric.lower())[:80]
    return f"by-{plain}" if plain == metric else f"by-{plain}-{fingerprint({'metric': metric})[:4]}"


def _remove_stale_figures(folder: Path, files: dict[str, bytes]) -> None:
    """Removes the figures to which only the earlier page links. Any other file there is the user's, and stays."""
    earlier = b""
    with suppress(OSError):
        earlier = (folder / "index.html").read_bytes()
    for name in {link.decode() for link in _LINK_TO_A_FIGURE.findall(earlier)} - files.keys():
        with writing(folder / name):
            (folder / name).unlink(missing_ok=True)
