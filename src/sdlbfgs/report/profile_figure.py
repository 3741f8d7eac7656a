"""The performance profiles, in SFO calls and in seconds."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, NullLocator, PercentFormatter

from sdlbfgs.report.comparison_figure import render_panels
from sdlbfgs.report.figures import line_style, short_number
from sdlbfgs.report.metrics import LABELS
from sdlbfgs.report.ranking import COSTS
from sdlbfgs.report.scores import MAX_RATIO, Profile


def render(profiles: list[Profile], formats: Sequence[str]) -> list[bytes]:
    count, problems = len(profiles), len(profiles[0].ratios["sfo"])
    # With few problems most lines would coincide, so they lie side by side, within a quarter of a step.
    gap = min(0.006, 0.25 / (problems * count))

    def draw(axes: Axes, cost: str) -> None:
        for number, profile in enumerate(profiles):
            ratios = np.sort(profile.ratios[cost])
            marked = MAX_RATIO ** ((np.arange(3) + (number + 0.5) / count) / 3)
            x = np.unique([1, MAX_RATIO, *marked, *ratios[ratios < MAX_RATIO]])
            y = np.searchsorted(ratios, x, side="right") / problems + gap * ((count - 1) / 2 - number)
            style = line_style(number)
            style.update(markersize=5, zorder=3 - number / count)
            axes.step(x, y, where="post", markevery=list(np.searchsorted(x, marked)), **style)
        axes.set_xscale("log", base=2)
        margin = 0.02 + gap * count / 2
        axes.set(xlim=(0.97, MAX_RATIO), ylim=(-margin, 1 + margin))
        axes.set(xlabel=f"{LABELS[cost]} to the target, as a multiple of the least", ylabel="Share of the problems")
        axes.xaxis.set(major_formatter=FuncFormatter(short_number), minor_locator=NullLocator())
        axes.yaxis.set_major_formatter(PercentFormatter(1))

    labels = [f"{each.method} ({each.score('sfo'):.2f}, {each.score('seconds'):.2f})" for each in profiles]
    title = f"Performance profiles over {problems} problems (in the legend, the scores; lines are set slightly apart)"
    return render_panels(title, labels, COSTS, draw, formats, 4.8)
