"""The figure of a comparison: each curve as the median over its seeds, in a band from the least to the greatest."""

import io
import math
import textwrap
import warnings
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sdlbfgs.report.figures import STYLE, Line, draw
from sdlbfgs.report.metrics import GRADIENT_NORMS, QUALITIES, logged_columns, measured
from sdlbfgs.report.runs import Comparison, Curve, ranking_metric

AXES = ("sfo", "step", "seconds")
METRICS = QUALITIES + GRADIENT_NORMS
MAX_CURVES = 30
MAX_LOGGED_PANELS = 8


def median_line(curve: Curve, x: str, y: str) -> Line:
    runs = [run for run in curve.runs if run.rows]
    others = Counter(run.status for run in curve.runs if run.status != "finished")
    label = curve.label + "".join(f" ({count} of {len(curve.runs)} {status})" for status, count in others.items())
    if not runs:
        return Line(label, np.empty(0), np.empty(0))
    grid = np.unique(np.concatenate([run.column(x) for run in runs]))
    # A finished run keeps its last value. One that ended otherwise has none from there on.
    values = [
        np.interp(grid, run.column(x), run.column(y), right=None if run.status == "finished" else np.nan)
        for run in runs
    ]
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # where no seed has a value
        band = (np.nanmin(values, axis=0), np.nanmax(values, axis=0)) if len(runs) > 1 else None
        return Line(label, grid, np.nanmedian(values, axis=0), band)


def metrics_of(comparison: Comparison, metrics: Sequence[str] = METRICS) -> list[str]:
    """Returns those that some run has, so that no panel is empty. Beside all of ours stand the first logged ones."""
    rows = [row for run in comparison.runs for row in run.rows]
    logged = measured(logged_columns(rows), rows) if metrics == METRICS else []
    ranked = ranking_metric(comparison.runs)
    logged.sort(key=lambda name: (name != ranked, name.endswith("_step")))
    return (measured(metrics, rows) or [metrics[0]]) + logged[:MAX_LOGGED_PANELS]


def render(comparison: Comparison, x: str, formats: Sequence[str], metrics: Sequence[str] = METRICS) -> list[bytes]:
    curves, title = _best(comparison.curves, ranking_metric(comparison.runs)), comparison.title
    if len(curves) < len(comparison.curves):
        title += f" (the best {len(curves)} of {len(comparison.curves)} curves)"
    labels = [median_line(curve, x, metrics[0]).label for curve in curves]

    def draw_metric(axes: Axes, metric: str) -> None:
        draw(axes, [median_line(curve, x, metric) for curve in curves], x, metric)

    return render_panels(title, labels, metrics_of(comparison, metrics), draw_metric, formats)


def render_panels(
    title: str,
    labels: list[str],
    panels: Sequence[str],
    draw_panel: Callable[[Axes, str], None],
    formats: Sequence[str],
    panel_height: float = 2.9,
) -> list[bytes]:
    """Two panels a row, over one legend."""
    title, labels = textwrap.fill(title, 95), [textwrap.shorten(label, 130) for label in labels]
    columns = max(1, min(4, 112 // (9 + max(map(len, labels)))))
    legend = 0.24 * math.ceil(len(labels) / columns) + 0.65  # inches, with the axis labels
    heading, rows = 0.3 + 0.22 * len(title.splitlines()), math.ceil(len(panels) / 2)
    height = heading + panel_height * rows + legend
    with rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        figure = Figure(figsize=(9.5, height))
        figure.subplots_adjust(0.09, legend / height, 0.97, 1 - heading / height, wspace=0.26, hspace=0.26)
        figure.suptitle(title, y=1 - 0.12 / height, fontsize=11)
        for number, panel in enumerate(panels, start=1):
            draw_panel(figure.add_subplot(rows, 2, number), panel)
        figure.legend(figure.axes[0].get_lines(), labels, loc="lower center", ncols=columns, handlelength=3.5)
        streams = [io.BytesIO() for _ in formats]
        for stream, kind in zip(streams, formats, strict=True):
            figure.savefig(stream, format=kind, dpi=130)
    return [stream.getvalue() for stream in streams]


def _best(curves: list[Curve], metric: str) -> list[Curve]:
    def last(number: int) -> float:
        values = [run.sign(metric) * run.final(metric) for run in curves[number].runs]
        return float(np.median(np.nan_to_num(values, nan=1e300)))

    return [curves[number] for number in sorted(sorted(range(len(curves)), key=last)[:MAX_CURVES])]
