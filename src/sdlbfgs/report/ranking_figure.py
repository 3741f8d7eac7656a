"""Draws each method at its best setting: the metric itself, and its distance from the best value reached."""

import math
import textwrap
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, FuncFormatter, NullLocator

from sdlbfgs.errors import UserError
from sdlbfgs.report.comparison_figure import AXES, legend_label, median_line
from sdlbfgs.report.figures import Line, Style, draw, draw_lines, known_values, short_number
from sdlbfgs.report.metrics import label_of, measured
from sdlbfgs.report.panels import Images, Palette, lay_out_panels, render_panels
from sdlbfgs.report.ranking import Ranking
from sdlbfgs.report.runs import Curve, Run
from sdlbfgs.run_folder.columns import columns_of

CLOSE = 0.1  # the share of the metric's size within which two curves end too close to be told apart


def render_best(ranking: Ranking, palette: Palette) -> Images:
    """Draws the metric of each method's best setting, against SFO calls and against seconds."""
    curves = _best_curves(ranking)

    def draw_panel(axes: Axes, x: str) -> None:
        draw(axes, _lines(curves, x, ranking.metric, palette), x, ranking.metric, ranking.labels)

    return render_panels(ranking.title, _legend(curves, palette), ranking.costs, draw_panel, columns=len(ranking.costs))


def curves_figure(rankings: list[Ranking], metric: str | None, x: str, palette: Palette) -> Figure:
    """Draws any metric of each method's best setting, in a panel for each problem."""
    rows = [row for ranking in rankings for run in ranking.runs for row in run.rows]
    known = measured(columns_of(rows), rows)
    if not rows:
        raise UserError("No method has been ranked yet. Finish the study first.")
    if metric not in (None, *known):
        raise UserError(f"These runs have no metric {metric!r}. Choose from {', '.join(known)}.")
    if x not in AXES:
        raise UserError(f"Curves cannot be drawn against {x!r}. Choose from {', '.join(AXES)}.")
    by_title = {ranking.title: ranking for ranking in rankings}

    def draw_panel(axes: Axes, title: str) -> None:
        y = metric or by_title[title].metric
        draw(axes, _lines(_best_curves(by_title[title]), x, y, palette), x, y)
        if len(rankings) > 1:
            axes.set_title(textwrap.shorten(title, 45, placeholder="…"), fontsize="medium")

    names = dict.fromkeys(curve.label for ranking in rankings for curve in _best_curves(ranking))
    legend = [(name, palette.of(name)) for name in names]
    title = rankings[0].title if len(rankings) == 1 else ""
    return lay_out_panels(title, legend, list(by_title), draw_panel, min(len(rankings), 2), panel_height=2.8, gap=0.75)


def render_gaps(ranking: Ranking, palette: Palette) -> Images:
    """Draws each curve's distance from the best value, so that curves which would overlap lie apart."""
    curves = gap_curves(ranking)
    name = label_of(ranking.metric, {"train_loss": "Objective"} | ranking.labels)
    y_label = f"{name} {'above the lowest' if ranking.sign > 0 else 'below the highest'}"

    def draw_panel(axes: Axes, x: str) -> None:
        lines = _lines(curves, x, ranking.metric, palette)
        draw_lines(axes, lines, label_of(x, ranking.labels), y_label, counts=x != "seconds")
        _scale_for_gaps(axes, lines)

    return render_panels(ranking.title, _legend(curves, palette), ranking.costs, draw_panel, columns=len(ranking.costs))


def are_close(ranking: Ranking) -> bool:
    """Tells whether the two best methods end too close for the metric itself to show which is ahead."""
    first, second = (row["value"] for row in ranking.rows[:2])
    return math.isclose(first, second, rel_tol=CLOSE)


def _best_curves(ranking: Ranking) -> list[Curve]:
    return [method.best for method in ranking.methods if math.isfinite(method.median_end(ranking.metric))]


def gap_curves(ranking: Ranking) -> list[Curve]:
    """Subtracts the best value from each run. A seed may have its own data, so each has its own best value."""
    metric = ranking.metric
    curves = _best_curves(ranking)
    lowest: dict[int, float] = {}
    for run in (run for curve in curves for run in curve.runs):
        values = ranking.sign * run.column(metric)
        lowest[run.seed] = values[np.isfinite(values)].min(initial=lowest.get(run.seed, math.inf))

    def above(run: Run) -> Run:
        gaps = ranking.sign * run.column(metric) - lowest[run.seed]
        return replace(run, rows=[row | {metric: gap} for row, gap in zip(run.rows, gaps, strict=True)])

    return [Curve(curve.label, list(map(above, curve.runs))) for curve in curves]


def _lines(curves: list[Curve], x: str, metric: str, palette: Palette) -> list[Line]:
    return [median_line(curve, x, metric, palette.of(curve.label)) for curve in curves]


def _legend(curves: list[Curve], palette: Palette) -> list[tuple[str, Style]]:
    return [(legend_label(curve), palette.of(curve.label)) for curve in curves]


def _scale_for_gaps(axes: Axes, lines: list[Line]) -> None:
    """Makes the axis logarithmic from the start down to the closest runner-up, and linear from there to zero."""
    starts = [known[:3] for known in known_values(lines)]
    top = max((float(start.max()) for start in starts), default=0)
    if not 0 < top < math.inf:
        return
    highest_first = max(start[0] for start in starts)
    if highest_first:
        top = min(top, 10 * highest_first)  # an early spike is cut off
    ends = [line.y[-1] for line in lines if line.y[-1] > 0]
    least = min(ends or [value for line in lines for value in line.y if value > 0])
    low = math.floor(math.log10(min(least, top)))  # these two are powers of ten
    high = math.ceil(math.log10(top))
    axes.set_yscale("symlog", linthresh=10.0**low, linscale=max(0.3, (high - low) / 12))
    axes.set_ylim(-0.3 * 10.0**low, 1.5 * top)
    tick_powers = np.arange(low, high + 1, 1 + (high - low) // 9)
    axes.yaxis.set_major_locator(FixedLocator([0, *10.0**tick_powers]))
    axes.yaxis.set_minor_locator(NullLocator())
    axes.yaxis.set_major_formatter(FuncFormatter(short_number))
