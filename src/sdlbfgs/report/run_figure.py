"""Draws the `curves.png` of one run."""

import math
import warnings
from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.ticker import PercentFormatter

from sdlbfgs.report.figures import STYLE, Line, choose_scale, draw, draw_lines, line_style
from sdlbfgs.report.metrics import ACCURACIES, GRADIENT_NORMS, label_of, measured
from sdlbfgs.run_folder.columns import Row
from sdlbfgs.run_folder.writing import replacing

# The panels of one run: the columns that share each, and its label where it has several.
_RUN_PANELS = {
    ("train_loss", "val_loss", "test_loss"): "Loss",
    GRADIENT_NORMS: "Squared gradient norm",
    ACCURACIES: "Accuracy",
    ("test_r2",): "",
    ("test_error",): "",
}
_SPLITS = {"train": "train", "test": "test", "val": "validation"}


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
    names = measured(("step_norm", "gamma"), rows)
    *panels, shares = _side_by_side(place, len(names) + 1)
    sfo = _column(rows, "sfo")[1:]
    for axes, name in zip(panels, names, strict=True):
        line = Line(name, sfo, _column(rows, name)[1:])
        draw_lines(axes, [line], label_of("sfo"), label_of(name))
        choose_scale(axes, [line], most_rise=math.inf)
    steps = np.maximum(np.diff(_column(rows, "step")), 1)
    labels = {"damped": "damped", "negative_curvature": "s'y < 0"}
    lines = [Line(label, sfo, np.diff(_column(rows, name)) / steps) for name, label in labels.items()]
    draw_lines(shares, lines, label_of("sfo"), "Share of the pairs")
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
