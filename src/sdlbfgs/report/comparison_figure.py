"""Draws a comparison: each curve as the median over its seeds, in a band from the least to the greatest."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from sdlbfgs.report.figures import Line, Style, draw
from sdlbfgs.report.metrics import GRADIENT_NORMS, QUALITIES, logged_columns, measured
from sdlbfgs.report.panels import Images, Palette, render_panels
from sdlbfgs.report.runs import Comparison, Curve, ranking_metric

AXES = ("sfo", "step", "seconds")
METRICS = QUALITIES + GRADIENT_NORMS
MAX_CURVES = 30
MAX_LOGGED_PANELS = 8
_LONG_NUMBER = re.compile(r"(?<=[=,\[])\d+\.\d{4,}(e-?\d+)?")


def legend_label(curve: Curve) -> str:
    """Returns a curve's label, with the number of its runs that did not finish."""
    others = Counter(run.status for run in curve.runs if run.status != "finished")
    return curve.label + "".join(f" ({count} of {len(curve.runs)} {status})" for status, count in others.items())


def median_line(curve: Curve, x: str, y: str, style: Style | None = None) -> Line:
    """Returns the median and the band of a curve's runs, at each value of `x` that any of them has."""
    runs = [run for run in curve.runs if run.rows]
    label = legend_label(curve)
    if not runs:
        return Line(label, np.empty(0), np.empty(0), style=style)
    grid = np.unique(np.concatenate([run.column(x) for run in runs]))
    # A finished run keeps its last value. One that ended otherwise has none from there on.
    values = [
        np.interp(grid, run.column(x), run.column(y), right=None if run.status == "finished" else np.nan)
        for run in runs
    ]
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # where no seed has a value
        band = (np.nanmin(values, axis=0), np.nanmax(values, axis=0)) if len(runs) > 1 else None
        return Line(label, grid, np.nanmedian(values, axis=0), band, style)


def metrics_of(comparison: Comparison, metrics: Sequence[str] = METRICS) -> list[str]:
    """Returns the metrics to draw: those that some run has, so that no panel is empty.

    With the default metrics, the first few that the modules have logged follow. The one that ranks the runs leads
    those, and the values of single steps come last.
    """
    rows = [row for run in comparison.runs for row in run.rows]
    logged = measured(logged_columns(rows), rows) if metrics == METRICS else []
    ranked = ranking_metric(comparison.runs)
    logged.sort(key=lambda name: (name != ranked, name.endswith("_step")))
    return (measured(metrics, rows) or [metrics[0]]) + logged[:MAX_LOGGED_PANELS]


def render(comparison: Comparison, x: str, metrics: Sequence[str] = METRICS, palette: Palette | None = None) -> Images:
    """Draws a panel for each metric against `x`."""
    curves = _best_curves(comparison.curves, ranking_metric(comparison.runs))
    title = comparison.title
    if len(curves) < len(comparison.curves):
        title += f" (the best {len(curves)} of {len(comparison.curves)} curves)"
    palette = palette or Palette()
    styles = palette.of_curves([curve.runs[0].method for curve in curves])

    def draw_metric(axes: Axes, metric: str) -> None:
        lines = [median_line(curve, x, metric, style) for curve, style in zip(curves, styles, strict=True)]
        draw(axes, lines, x, metric, palette.labels)

    labels = _rounded([legend_label(curve) for curve in curves])
    legend = list(zip(labels, styles, strict=True))
    return render_panels(title, legend, metrics_of(comparison, metrics), draw_metric, panel_height=1.9)


def _rounded(labels: list[str]) -> list[str]:
    """Rounds the numbers in the labels to three digits, unless two labels would then be the same."""
    short = [_LONG_NUMBER.sub(lambda number: f"{float(number[0]):.3g}", label) for label in labels]
    return short if len(set(short)) == len(set(labels)) else labels


def _best_curves(curves: list[Curve], metric: str) -> list[Curve]:
    """Returns the `MAX_CURVES` curves that end best, in their given order."""

    def median_end(place: int) -> float:
        ends = [run.sign(metric) * run.final(metric) for run in curves[place].runs]
        return float(np.median(np.nan_to_num(ends, nan=1e300)))

    best_places = sorted(range(len(curves)), key=median_end)[:MAX_CURVES]
    return [curves[place] for place in sorted(best_places)]
