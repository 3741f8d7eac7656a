"""Draws lines that are fit for print.

Lines differ in their dashes and markers as well as in their colour.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, FuncFormatter, LogLocator, MaxNLocator, NullLocator, PercentFormatter

from sdlbfgs.report.metrics import ACCURACIES, label_of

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

Style = dict[str, Any]  # the keywords of a matplotlib line


@dataclass
class Line:
    """Holds the points of one line to draw, with the lower and upper edge of its band if it has one."""

    label: str
    x: np.ndarray
    y: np.ndarray
    band: tuple[np.ndarray, np.ndarray] | None = None
    style: Style | None = None  # by default, that of its place among the lines


def draw(axes: Axes, lines: Sequence[Line], x: str, y: str, labels: Mapping[str, str] | None = None) -> None:
    """Draws the metric named `y` against the one named `x`. `labels` has the reader's own words for either."""
    draw_lines(axes, lines, label_of(x, labels), label_of(y, labels), counts=x != "seconds")
    scale_for(axes, lines, y)


def scale_for(axes: Axes, lines: Sequence[Line], y: str) -> None:
    """Suits the vertical axis to the metric named `y`."""
    if y in ACCURACIES:
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    elif y == "test_r2":
        bottom, top = axes.get_ylim()
        axes.set_ylim(max(bottom, -0.1), min(max(top, 0), 1.02))  # an untrained model's R² may lie far below zero
    else:
        choose_scale(axes, lines)


def draw_lines(axes: Axes, lines: Sequence[Line], x_label: str, y_label: str, counts: bool = True) -> None:
    """Draws the lines with their bands, and labels the axes. With `counts`, the horizontal one has large numbers."""
    alpha = min(0.2, 0.5 / max(1, len(lines)))  # bands that coincide stay light
    for place, line in enumerate(lines):
        style = line.style or line_style(place)
        spacing = max(1, len(line.x) // 6)
        axes.plot(line.x, _finite(line.y), label=line.label, markevery=(place % spacing, spacing), **style)
        if line.band:
            low, high = map(_finite, line.band)
            axes.fill_between(line.x, low, high, color=style["color"], alpha=alpha, lw=0)
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.xaxis.set_major_locator(MaxNLocator(5))
    if counts:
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


def choose_scale(axes: Axes, lines: Sequence[Line], most_rise: float = 1e3) -> None:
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
