"""Lays out several panels over one legend, in the width of a paper's text, and gives each method its style."""

import io
import math
import textwrap
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from sdlbfgs.report.figures import STYLE, Style, line_style

FORMATS = ("png", "pdf")
WIDTH = 7.0  # inches
LONGEST_LABEL = 90  # characters
_LEGEND_WIDTH = 112  # characters
Images = dict[str, bytes]  # one figure, in each of the formats


@dataclass(frozen=True)
class Palette:
    """Gives a method the same colour, dash and marker in all the figures of a report."""

    methods: Sequence[str] = ()
    labels: Mapping[str, str] = field(default_factory=dict)  # the reader's own words for metrics

    def of(self, method: str) -> Style:
        return line_style(self.methods.index(method) if method in self.methods else len(self.methods))

    def of_curves(self, methods: list[str]) -> list[Style]:
        """Returns a style for each curve, given its method. Several of one method get shades of its colour."""
        if len(self.methods) < 2:
            return list(map(line_style, range(len(methods))))
        styles = []
        for place, method in enumerate(methods):
            count = methods.count(method)
            number = methods[:place].count(method)
            style = self.of(method)
            if count > 1:
                style = line_style(number) | {"color": _paler(style["color"], number / count)}
            styles.append(style)
        return styles


def render_panels(*layout: Any, **options: Any) -> Images:
    """Returns the figure of `lay_out_panels` in each of the formats."""
    figure = lay_out_panels(*layout, **options)
    with _styled():
        return {kind: _saved(figure, kind) for kind in FORMATS}


def lay_out_panels(
    title: str,
    legend: list[tuple[str, Style]],
    panels: Sequence[str],
    draw_panel: Callable[[Axes, str], None],
    columns: int = 2,
    panel_height: float = 2.3,
    shares_y: bool = False,
    gap: float = 0.5,
) -> Figure:
    """Returns a figure with a panel for each name in `panels`, which `draw_panel` fills. Its lengths are in inches.

    It computes the layout itself, which takes a fraction of the time of matplotlib's automatic layouts.
    """
    title = textwrap.fill(title, 90)
    labels = [label if len(label) <= LONGEST_LABEL else label[: LONGEST_LABEL - 1] + "…" for label, _ in legend]
    entry_width = 9 + max(map(len, labels), default=0)  # in characters, with the sample of the line
    legend_columns = max(1, min(6, _LEGEND_WIDTH // entry_width))
    foot = 0.19 * math.ceil(len(labels) / legend_columns) + 0.6  # inches, with the axis labels
    head = 0.2 + 0.18 * max(len(title.splitlines()), 1)
    rows = math.ceil(len(panels) / columns)
    height = head + (panel_height + gap) * rows - gap + foot
    with _styled():
        figure = Figure(figsize=(WIDTH, height))
        figure.subplots_adjust(0.11, foot / height, 0.98, 1 - head / height)
        figure.subplots_adjust(wspace=0.08 if shares_y else 0.3, hspace=gap / panel_height)
        figure.suptitle(title, y=1 - 0.08 / height, fontsize=9.5)
        for number, panel in enumerate(panels):
            shared = figure.axes[0] if shares_y and number else None
            axes = figure.add_subplot(rows, columns, number + 1, sharey=shared)
            draw_panel(axes, panel)
            if shares_y and number % columns:
                axes.tick_params(axis="y", which="both", labelleft=False)
        handles = [Line2D([], [], **style) for _, style in legend]
        figure.legend(handles, labels, loc="lower center", ncols=legend_columns, handlelength=3, columnspacing=1.2)
    return figure


@contextmanager
def _styled() -> Iterator[None]:
    with rc_context(STYLE | {"font.size": 8.5}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        yield


def _saved(figure: Figure, kind: str) -> bytes:
    stream = io.BytesIO()
    figure.savefig(stream, format=kind, dpi=160)
    return stream.getvalue()


def _paler(colour: str, share: float) -> str:
    rgb = np.array(to_rgb(colour))
    return to_hex(tuple(rgb + 0.65 * share * (1 - rgb)))
