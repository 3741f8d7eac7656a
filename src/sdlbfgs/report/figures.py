"""Figures fit for print: told apart by dashes and markers as well as by colour."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FuncFormatter, MaxNLocator, NullFormatter, PercentFormatter

from sdlbfgs.run_folder import Row, replacing

LABELS = {
    "sfo": "SFO calls",
    "step": "Steps",
    "seconds": "Seconds",
    "train_loss": "Training objective",
    "train_sng": "Squared gradient norm, train",
    "test_sng": "Squared gradient norm, test",
    "test_accuracy": "Test accuracy",
    "test_r2": "Test R²",
}
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9")  # Okabe and Ito's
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


@dataclass
class Line:
    label: str
    x: np.ndarray
    y: np.ndarray
    band: tuple[np.ndarray, np.ndarray] | None = None


def draw(axes: Axes, lines: Sequence[Line], x: str, y: str) -> None:
    """Draws the metric named `y` against the one named `x`."""
    draw_lines(axes, lines, x, LABELS[y])
    if y == "test_accuracy":
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    elif y == "test_r2":
        axes.set_ylim(max(axes.get_ylim()[0], -0.1), min(max(axes.get_ylim()[1], 0), 1.02))
    else:
        _scale(axes, lines)


def draw_lines(axes: Axes, lines: Sequence[Line], x: str, y_label: str) -> None:
    alpha = min(0.2, 0.5 / max(1, len(lines)))  # bands that coincide stay light
    for number, line in enumerate(lines):
        colour = COLOURS[number % len(COLOURS)]
        spacing = max(1, len(line.x) // 6)
        axes.plot(
            line.x,
            _finite(line.y),
            label=line.label,
            color=colour,
            linestyle=DASHES[number % len(DASHES)],
            linewidth=1.5,
            marker=MARKERS[number % len(MARKERS)],
            markersize=4,
            markevery=(number % spacing, spacing),
        )
        if line.band:
            axes.fill_between(line.x, _finite(line.band[0]), _finite(line.band[1]), color=colour, alpha=alpha, lw=0)
    axes.set(xlabel=LABELS[x], ylabel=y_label)
    axes.xaxis.set_major_locator(MaxNLocator(5))
    if x != "seconds":
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))


def short_number(value: float, _: object = None) -> str:
    return f"{value:g}" if not value or 1e-2 <= value < 1e4 else f"{value:.0e}".replace("e-0", "e-")


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.abs(values) < 1e100, values, np.nan)


def _scale(axes: Axes, lines: Sequence[Line]) -> None:
    """A log scale where the values span a wide range, cut off above so that one divergence hides nothing."""
    values = _finite(np.concatenate([[], *(line.y for line in lines)]))
    values = values[~np.isnan(values)]
    if not len(values) or values.min() < 0 or not values.any():
        return
    low, high = values[values > 0].min(), values.max()
    if high < 10 * low:
        axes.ticklabel_format(axis="y", scilimits=(-2, 4), useOffset=False)
        return
    ceiling = 1e3 * max(line.y[0] for line in lines if len(line.y))
    axes.set_yscale("log", nonpositive="mask")
    if low < ceiling < high:
        high = ceiling
        axes.set_ylim(low / 1.5, high)
    plain = FuncFormatter(short_number)
    some = FuncFormatter(lambda value, _: plain(value) if f"{value:e}"[0] in "25" else "")
    axes.yaxis.set_major_formatter(plain)
    axes.yaxis.set_minor_formatter(some if high < 100 * low else NullFormatter())


def save_run_curves(rows: list[Row], title: str, file: Path) -> None:
    def line(name: str, label: str = "") -> Line:
        return Line(label, np.array([row["sfo"] for row in rows]), np.array([row[name] for row in rows]))

    score = "test_r2" if "test_r2" in rows[0] else "test_accuracy"
    has_score = not np.isnan(line(score).y).all()
    with rc_context(STYLE):
        figure = Figure(figsize=(11.5, 3.4))
        panels = figure.subplots(1, 2 + has_score)
        figure.subplots_adjust(left=0.07, right=0.98, bottom=0.15, top=0.87, wspace=0.3)
        figure.suptitle(title)
        draw(panels[0], [line("train_loss")], "sfo", "train_loss")
        draw(panels[1], [line("train_sng", "train"), line("test_sng", "test")], "sfo", "train_sng")
        panels[1].set_ylabel("Squared gradient norm")
        panels[1].legend()
        if has_score:
            draw(panels[2], [line(score)], "sfo", score)
        with replacing(file) as stream:
            figure.savefig(stream, format="png", dpi=150)
