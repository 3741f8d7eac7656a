"""Each method's best setting, by its distance from the best value reached. Curves that would overlap then lie apart."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, FuncFormatter

from sdlbfgs.report.comparison_figure import median_line, render_panels
from sdlbfgs.report.figures import Line, draw_lines, short_number
from sdlbfgs.report.metrics import label_of
from sdlbfgs.report.ranking import COSTS, Ranking, median_end
from sdlbfgs.report.runs import Curve, Run


def gap_curves(ranking: Ranking) -> list[Curve]:
    """A seed may have its own data, so each has its own best value."""
    metric = ranking.metric
    methods = [method for method in ranking.methods if math.isfinite(median_end(method.best, metric))]
    lowest: dict[int, float] = {}
    for run in (run for method in methods for run in method.best.runs):
        values = ranking.sign * run.column(metric)
        lowest[run.seed] = values[np.isfinite(values)].min(initial=lowest.get(run.seed, math.inf))

    def above(run: Run) -> Run:
        gaps = ranking.sign * run.column(metric) - lowest[run.seed]
        return replace(run, rows=[row | {metric: gap} for row, gap in zip(run.rows, gaps, strict=True)])

    return [Curve(f"{each.name} {each.setting()}".strip(), list(map(above, each.best.runs))) for each in methods]


def render(ranking: Ranking, formats: Sequence[str]) -> list[bytes]:
    curves = gap_curves(ranking)
    labels = [median_line(curve, "sfo", ranking.metric).label for curve in curves]
    name = "Objective" if ranking.metric == "train_loss" else label_of(ranking.metric)
    y_label = f"{name} {'above the lowest' if ranking.sign > 0 else 'below the highest'} reached"

    def draw(axes: Axes, x: str) -> None:
        lines = [median_line(curve, x, ranking.metric) for curve in curves]
        draw_lines(axes, lines, x, y_label)
        _scale(axes, lines)

    return render_panels(f"{ranking.title}: each method at its best", labels, COSTS, draw, formats, 3.8)


def _scale(axes: Axes, lines: list[Line]) -> None:
    """Logarithmic from the start down to the nearest runner-up, and linear from there to zero."""
    starts = [known[:3] for line in lines if len(known := line.y[~np.isnan(line.y)])]
    top = max((float(start.max()) for start in starts), default=0)
    if not 0 < top < math.inf:
        return
    top = min(top, 10 * (max(start[0] for start in starts) or top))
    ends = [line.y[-1] for line in lines if line.y[-1] > 0]
    least = min(ends or [value for line in lines for value in line.y if value > 0])
    low, high = math.floor(math.log10(min(least, top))), math.ceil(math.log10(top))
    axes.set_yscale("symlog", linthresh=10.0**low, linscale=max(0.3, (high - low) / 12))
    axes.set_ylim(-0.3 * 10.0**low, 1.5 * top)
    axes.yaxis.set_major_locator(FixedLocator([0, *10.0 ** np.arange(low, high + 1, 1 + (high - low) // 9)]))
    axes.yaxis.set_major_formatter(FuncFormatter(short_number))
