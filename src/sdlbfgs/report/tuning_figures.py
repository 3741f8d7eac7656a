"""The figures of a study's trials: what tuning costs, and how the metric depends on each tuned key."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from sdlbfgs.report.contenders import Contender
from sdlbfgs.report.figures import Line, Style, scale_for, short_number
from sdlbfgs.report.metrics import label_of
from sdlbfgs.report.panels import Images, Palette, render_panels
from sdlbfgs.report.ranking import Ranking
from sdlbfgs.report.runs import Run
from sdlbfgs.report.statistics import expected_least, mean_and_error


def expected_best(trials: list[Run], metric: str) -> list[float]:
    """Returns the best value to expect after 1, 2, 3 and more trials.

    A trial that diverged, failed or ended worse than it began counts as the untrained model, which is left then.
    """
    sign = trials[0].sign(metric)
    ends = np.array([trial.end(metric) for trial in trials])
    firsts = [known[0] for trial in trials if len(known := _known(sign * trial.column(metric)))]
    if not firsts:
        return []
    untrained = max(*firsts, ends.min()) if math.isfinite(ends.min()) else max(firsts)
    return [sign * value for value in expected_least(np.minimum(ends, untrained).tolist())]


def render_cost(ranking: Ranking, palette: Palette) -> Images:
    """Draws the expected best against the number of trials, and beside that the mean on the new seeds."""
    metric = ranking.chosen_by
    methods = [method for method in ranking.methods if method.is_of_a_study]
    most = max(len(method.trials) for method in methods)
    beside = most + max(1.5, most / 6)

    def draw(axes: Axes, _: str) -> None:
        lines = []
        for number, method in enumerate(methods):
            style = palette.of(method.name)
            finals = [run.final(metric) if run.status == "finished" else math.inf for run in method.runs]
            mean, error = mean_and_error(finals)
            values = np.array(expected_best(method.trials, metric) if method.trials else [mean] * max(most, 2))
            counts = np.arange(1, len(values) + 1)
            axes.plot(counts, values, markevery=max(1, most // 8), **style)
            place = beside + (beside - most) * ((number + 0.5) / len(methods) - 0.5)
            mark: Style = style | {"linestyle": "none", "linewidth": 1}
            axes.errorbar(place, mean, np.nan_to_num(error), **mark)
            lines.append(Line(method.name, counts, np.append(values, mean)))
        scale_for(axes, lines, metric)
        ticks = [int(x) for x in MaxNLocator(6, integer=True).tick_values(1, max(most, 2)) if 1 < x <= most]
        axes.set_xticks([1, *ticks, beside], ["1", *map(str, ticks), "New seeds"])
        axes.set(xlabel="Trials", ylabel=f"{label_of(metric)},\nbest to expect")

    legend = [(each.name + " (untuned)" * (not each.trials), palette.of(each.name)) for each in methods]
    return render_panels(ranking.title, legend, ["cost"], draw, columns=1, panel_height=3.0)


def render_sensitivity(ranking: Ranking, palette: Palette) -> Images:
    """Draws each trial's end against each tuned key. A cross at the panel's edge is one that diverged or failed."""
    metric = ranking.chosen_by
    methods = [method for method in ranking.methods if method.trials]
    all_drawn = [drawn for trial in ranking.trials for drawn in trial.searched]
    keys = sorted({drawn["key"] for drawn in all_drawn}, key=lambda key: (key != "optimizer.lr", key))
    ends = np.array([trial.final(metric) for trial in ranking.trials if trial.status == "finished"])

    def draw(axes: Axes, key: str) -> None:
        of_key = [drawn for drawn in all_drawn if drawn["key"] == key]
        are_numbers = all(type(drawn["value"]) in (int, float) for drawn in of_key)
        names = [] if are_numbers else sorted({_name(drawn["value"]) for drawn in of_key})
        having = [method for method in methods if any(_drawn_for(trial, key) for trial in method.trials)]
        for number, method in enumerate(having):
            shift = 0.6 * ((number + 0.5) / len(having) - 0.5)  # so that methods stand side by side at a choice
            _draw_trials(axes, method, key, metric, palette.of(method.name), names, shift)
        if names:
            axes.set_xticks(range(len(names)), names, fontsize="small" if len(names) > 2 else None)
            axes.set_xlim(-0.5, len(names) - 0.5)
        elif any("log" in drawn for drawn in of_key) and min(drawn["value"] for drawn in of_key) > 0:
            axes.set_xscale("log")
            axes.xaxis.set(major_formatter=FuncFormatter(short_number), minor_locator=NullLocator())
            axes.locator_params(axis="x", numticks=4)
        else:
            axes.locator_params(axis="x", nbins=3)
        axes.set_xlabel(key.removeprefix("optimizer."))
        if key == keys[0]:  # the panels share this axis
            scale_for(axes, [Line("", ends, np.sort(ends)[::-1])], metric)
        if axes.get_subplotspec().is_first_col():  # type: ignore[union-attr]
            axes.set_ylabel(label_of(metric))

    legend = [(method.name, palette.of(method.name) | {"linestyle": "none"}) for method in methods]
    return render_panels(ranking.title, legend, keys, draw, columns=min(3, len(keys)), panel_height=1.9, shares_y=True)


def _draw_trials(
    axes: Axes, method: Contender, key: str, metric: str, style: Style, names: list[str], shift: float
) -> None:
    pairs = [(trial, drawn["value"]) for trial in method.trials if (drawn := _drawn_for(trial, key))]
    places = np.array([names.index(_name(value)) + shift if names else value for _, value in pairs])
    ends = np.array([trial.end(metric) for trial, _ in pairs])
    sign = pairs[0][0].sign(metric)
    has_ended = np.isfinite(ends)
    dots: Style = style | {"linestyle": "none", "markersize": 3.5}
    axes.plot(places[has_ended], sign * ends[has_ended], **dots)
    if not has_ended.all():
        lost = places[~has_ended]
        edge = np.full(len(lost), float(sign > 0))
        crosses: Style = dots | {"marker": "x"}
        axes.plot(lost, edge, transform=axes.get_xaxis_transform(), clip_on=False, **crosses)


def _drawn_for(trial: Run, key: str) -> dict[str, Any] | None:
    return next((drawn for drawn in trial.searched if drawn["key"] == key), None)


def _name(value: Any) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)[:16]


def _known(values: np.ndarray) -> np.ndarray:
    return values[np.isfinite(values)]
