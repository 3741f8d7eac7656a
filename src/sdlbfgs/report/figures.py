"""Draws lines that are fit for print, and from them one run's `curves.png`.

Lines differ in their dashes and markers as well as in their colour.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.ticker import EngFormatter, FuncFormatter, LogLocator, MaxNLocator, NullLocator, PercentFormatter

from sdlbfgs.report.metrics import ACCURACIES, GRADIENT_NORMS, LABELS, label_of, measured
from sdlbfgs.run_folder.columns import DIAGNOSTIC_COLUMNS, Row
from sdlbfgs.run_folder.writing import replacing

COLOURS = (
    *("#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9"),  # Okabe and Ito's
    *("#882255", "#999933", "#332288", "#888888", "#8C510A", "#AA44DD", "#EE3377"),
)
DASHES = ("-", "--", "-.", ":")
MARKERS = "os^DvPX*<"
STYLE: dict[Any, Any] = {
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.color": "0.9",
    "legend.frameon": False,
    "pdf.fonttype": 42,
    "text.parse_math": False,  # users' names are text
}
# The panels of one run: the columns that share each, and its label where it has several.
_RUN_PANELS = {
    ("train_loss", "val_loss", "test_loss"): "Loss",
    GRADIENT_NORMS: "Squared gradient norm",
    ACCURACIES: "Accuracy",
    ("test_r2",): "",
    ("test_error",): "",
}
_SPLITS = {"train": "train", "test": "test", "val": "validation"}
Style = dict[str, Any]  # the keywords of a matplotlib line


@dataclass
class Line:
    """Holds the points of one line to draw, with the lower and upper edge of its band if it has one."""

    label: str
    x: np.ndarray
    y: np.ndarray
    band: tuple[np.ndarray, np.ndarray] | None = None
    style: Style | None = None  # by default, that of its place among the lines


def draw(axes: Axes, lines: Sequence[Line], x: str, y: str) -> None:
    """Draws the metric named `y` against the one named `x`."""
    draw_lines(axes, lines, x, label_of(y))
    scale_for(axes, lines, y)


def scale_for(axes: Axes, lines: Sequence[Line], y: str) -> None:
    """Suits the vertical axis to the metric named `y`."""
    if y in ACCURACIES:
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    elif y == "test_r2":
        bottom, top = axes.get_ylim()
        axes.set_ylim(max(bottom, -0.1), min(max(top, 0), 1.02))  # an untrained model's R² may lie far below zero
    else:
        _choose_scale(axes, lines)


def draw_lines(axes: Axes, lines: Sequence[Line], x: str, y_label: str) -> None:
    """Draws the lines with their bands, and labels the axes. `x` is the name of a column."""
    alpha = min(0.2, 0.5 / max(1, len(lines)))  # bands that coincide stay light
    for place, line in enumerate(lines):
        style = line.style or line_style(place)
        spacing = max(1, len(line.x) // 6)
        axes.plot(line.x, _finite(line.y), label=line.label, markevery=(place % spacing, spacing), **style)
        if line.band:
            low, high = map(_finite, line.band)
            axes.fill_between(line.x, low, high, color=style["color"], alpha=alpha, lw=0)
    axes.set(xlabel=LABELS[x], ylabel=y_label)
    axes.xaxis.set_major_locator(MaxNLocator(5))
    if x != "seconds":
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))


def line_style(number: int) -> Style:
    return {
        "color": COLOURS[number % len(COLOURS)],
        "linestyle": DASHES[number % len(DASHES)],
        "linewidth": 1.5,
        "marker": MARKERS[number % len(MARKERS)],
        "markersize": 4,
    }


def known_values(lines: Sequence[Line]) -> list[np.ndarray]:
    """Returns the values that are not NaN, for each line that has any."""
    known = [line.y[~np.isnan(line.y)] for line in lines]
    return [values for values in known if len(values)]


def short_number(value: float, _: object = None) -> str:
    """Returns a tick's label. The second argument is the tick's place, which matplotlib passes."""
    return f"{value:g}" if not value or 1e-2 <= value < 1e4 else f"{value:.0e}".replace("e-0", "e-")


def _finite(values: np.ndarray) -> np.ndarray:
    """Returns the values with NaN in place of those that are too large to draw."""
    return np.where(np.abs(values) < 1e100, values, np.nan)


def _choose_scale(axes: Axes, lines: Sequence[Line], most_rise: float = 1e3) -> None:
    """Takes a log scale where the values span a wide range, cut off above so that one divergence hides nothing."""
    values = _finite(np.concatenate([[], *(line.y for line in lines)]))
    values = values[~np.isnan(values)]
    if not len(values) or values.min() < 0 or not values.any():
        return
    low, high = values[values > 0].min(), values.max()
    if high < 10 * low:
        axes.ticklabel_format(axis="y", scilimits=(-2, 4), useOffset=False)
        return
    ceiling = most_rise * max(known[0] for known in known_values(lines))
    axes.set_yscale("log", nonpositive="mask")
    if low < ceiling < high:
        high = ceiling
        axes.set_ylim(low / 1.5, high)
    plain = FuncFormatter(short_number)
    axes.yaxis.set_major_formatter(plain)
    axes.yaxis.set_minor_formatter(plain)
    axes.yaxis.set_minor_locator(LogLocator(subs=(2, 5)) if high < 100 * low else NullLocator())


def run_figure(rows: list[Row], title: str) -> Figure:
    """Returns a panel for each kind of metric that the run has, and below those a quasi-Newton run's diagnostics."""

    def line(name: str) -> Line:
        split = name.partition("_")[0]
        label = "training objective" if name == "train_loss" else _SPLITS[split]
        return Line(label, _column(rows, "sfo"), _column(rows, name), style=line_style(list(_SPLITS).index(split)))

    candidates = [(measured(names, rows), label) for names, label in _RUN_PANELS.items()]
    panels = [(names, label) for names, label in candidates if names] or [(["train_loss"], "")]
    has_damped = any(row.get("damped") and "step_norm" in row for row in rows)  # runs before format 4 lack step_norm
    has_pairs = has_damped or bool(measured(["gamma"], rows))
    figure = Figure(figsize=(max(11.5, 3.8 * len(panels)), 6.4 if has_pairs else 3.4))
    grid = figure.add_gridspec(2 if has_pairs else 1, left=0.07, right=0.98, hspace=0.28)
    grid.update(bottom=0.08 if has_pairs else 0.15, top=0.93 if has_pairs else 0.87)
    figure.suptitle(title)
    for axes, (names, label) in zip(_side_by_side(grid[0], len(panels)), panels, strict=True):
        draw(axes, [line(name) for name in names], "sfo", names[0])
        if len(names) > 1:
            axes.set_ylabel(label)
            axes.legend()
    if has_pairs:
        _draw_diagnostics(grid[1], rows)
    return figure


def _draw_diagnostics(place: SubplotSpec, rows: list[Row]) -> None:
    """Draws what happened between each row and the one before it."""
    names = measured(DIAGNOSTIC_COLUMNS, rows)
    *panels, shares = _side_by_side(place, len(names) + 1)
    sfo = _column(rows, "sfo")[1:]
    for axes, name in zip(panels, names, strict=True):
        line = Line(name, sfo, _column(rows, name)[1:])
        draw_lines(axes, [line], "sfo", label_of(name))
        _choose_scale(axes, [line], most_rise=math.inf)
    steps = np.maximum(np.diff(_column(rows, "step")), 1)
    labels = {"damped": "damped", "negative_curvature": "s'y < 0"}
    lines = [Line(label, sfo, np.diff(_column(rows, name)) / steps) for name, label in labels.items()]
    draw_lines(shares, lines, "sfo", "Share of the pairs")
    shares.set_ylim(-0.03, 1.03)
    shares.yaxis.set_major_formatter(PercentFormatter(1))
    shares.legend(loc="lower center", bbox_to_anchor=(0.5, 0.97), ncols=2, borderpad=0)


def _side_by_side(place: SubplotSpec, count: int) -> list[Axes]:
    return list(place.subgridspec(1, count, wspace=0.3).subplots(squeeze=False).flat)


def _column(rows: list[Row], name: str) -> np.ndarray:
    return np.array([row.get(name, np.nan) for row in rows], dtype=float)


def save_run_curves(rows: list[Row], title: str, file: Path) -> None:
    """Writes a run's figure as a PNG file."""
    with rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        figure = run_figure(rows, title)
        with replacing(file) as stream:
            figure.savefig(stream, format="png", dpi=150)
