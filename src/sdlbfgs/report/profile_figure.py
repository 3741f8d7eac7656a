"""Draws the performance profiles, in SFO calls and in seconds."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, NullLocator, PercentFormatter

from sdlbfgs.report.figures import short_number
from sdlbfgs.report.metrics import LABELS
from sdlbfgs.report.panels import Images, Palette, render_panels
from sdlbfgs.report.scores import MAX_RATIO, Profile


def render(profiles: list[Profile], palette: Palette) -> Images:
    """Draws, for each method, the share of the problems that it solves within each multiple of the least cost."""
    count = len(profiles)
    problems = len(profiles[0].ratios["sfo"])
    # With few problems most lines would coincide, so they lie side by side, within a quarter of a step.
    gap = min(0.006, 0.25 / (problems * count))

    def draw(axes: Axes, cost: str) -> None:
        for number, profile in enumerate(profiles):
            ratios = np.sort(profile.ratios[cost])
            marked = MAX_RATIO ** ((np.arange(3) + (number + 0.5) / count) / 3)  # three markers, staggered by method
            x = np.unique([1, MAX_RATIO, *marked, *ratios[ratios < MAX_RATIO]])
            shares = np.searchsorted(ratios, x, side="right") / problems
            y = shares + gap * ((count - 1) / 2 - number)
            style = palette.of(profile.method)
            style["zorder"] = 3 - number / count
            axes.step(x, y, where="post", markevery=list(np.searchsorted(x, marked)), **style)
        axes.set_xscale("log", base=2)
        margin = 0.02 + gap * count / 2
        axes.set(xlim=(0.97, MAX_RATIO), ylim=(-margin, 1 + margin))
        axes.set(xlabel=f"{LABELS[cost]} to the target / the least", ylabel="Share of the problems")
        axes.xaxis.set(major_formatter=FuncFormatter(short_number), minor_locator=NullLocator())
        axes.yaxis.set_major_formatter(PercentFormatter(1))

    legend = [(profile.method, palette.of(profile.method)) for profile in profiles]
    costs = list(profiles[0].ratios)
    title = f"Performance profiles over {problems} problems"
    return render_panels(title, legend, costs, draw, columns=len(costs), panel_height=3.2)
