"""Draws the figures of a study's trials: what tuning costs, and how the metric depends on each tuned key."""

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

    A trial that diverged, failed or ended worse than it began counts as the untrained model, which a user would keep.
    """
    sign = trials[0].sign(metric)
    ends = np.array([trial.end(metric) for trial in trials])
    columns = [_finite_values(sign * trial.column(metric)) for trial in trials]
    starts = [column[0] for column in columns if len(column)]
    if not starts:
        return []
    untrained = max(starts)
    if math.isfinite(ends.min()):
        untrained = max(untrained, ends.min())  # if every trial ends above its start, the best one's end stands
    return [sign * value for value in expected_least(np.minimum(ends, untrained).tolist())]


def render_cost(ranking: Ranking, palette: Palette) -> Images:
    """Draws the expected best against the number of trials, and beside that the mean on the new seeds."""
    metric = ranking.chosen_by
    methods = [method for method in ranking.methods if method.is_of_a_study and not method.is_stored]
    most_trials = max(len(method.trials) for method in methods)
    seeds_x = most_trials + max(1.5, most_trials / 6)  # where the means on the new seeds stand

    def draw(axes: Axes, _: str) -> None:
        lines = []
        for number, method in enumerate(methods):
            style = palette.of(method.name)
            finals = [run.final(metric) if run.status == "finished" else math.inf for run in method.runs]
            mean, error = mean_and_error(finals)
            level_line = [mean] * max(most_trials, 2)  # for a method with nothing to tune
            values = np.array(expected_best(method.trials, metric) if method.trials else level_line)
            counts = np.arange(1, len(values) + 1)
            axes.plot(counts, values, markevery=max(1, most_trials // 8), **style)
            place = seeds_x + (seeds_x - most_trials) * ((number + 0.5) / len(methods) - 0.5)
            mark: Style = style | {"linestyle": "none", "linewidth": 1}
            axes.errorbar(place, mean, np.nan_to_num(error), **mark)
            lines.append(Line(method.name, counts, np.append(values, mean)))
        scale_for(axes, lines, metric)
        round_counts = MaxNLocator(6, integer=True).tick_values(1, max(most_trials, 2))
        ticks = [int(count) for count in round_counts if 1 < count <= most_trials]
        axes.set_xticks([1, *ticks, seeds_x], ["1", *map(str, ticks), "New seeds"])
        axes.set(xlabel="Trials", ylabel=f"{label_of(metric, ranking.labels)},\nbest to expect")

    legend = [(each.name if each.trials else f"{each.name} (untuned)", palette.of(each.name)) for each in methods]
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
        choices = [] if are_numbers else sorted({_choice_label(drawn["value"]) for drawn in of_key})
        searching = [method for method in methods if any(key in _drawn_values(trial) for trial in method.trials)]
        for number, method in enumerate(searching):
            shift = 0.6 * ((number + 0.5) / len(searching) - 0.5)  # so that methods stand side by side at a choice
            _draw_trials(axes, method, key, metric, palette.of(method.name), choices, shift)
        if choices:
            axes.set_xticks(range(len(choices)), choices, fontsize="small" if len(choices) > 2 else None)
            axes.set_xlim(-0.5, len(choices) - 0.5)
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
            axes.set_ylabel(label_of(metric, ranking.labels))

    legend = [(method.name, palette.of(method.name) | {"linestyle": "none"}) for method in methods]
    return render_panels(ranking.title, legend, keys, draw, columns=min(3, len(keys)), panel_height=1.9, shares_y=True)


def _draw_trials(
    axes: Axes, method: Contender, key: str, metric: str, style: Style, choices: list[str], shift: float
) -> None:
    """Draws one method's trials against one key. For a key whose values are no numbers, `choices` has their labels."""
    trials = [trial for trial in method.trials if key in _drawn_values(trial)]
    values = [_drawn_values(trial)[key] for trial in trials]
    places = np.array([choices.index(_choice_label(value)) + shift for value in values] if choices else values)
    ends = np.array([trial.end(metric) for trial in trials])
    sign = trials[0].sign(metric)
    has_ended = np.isfinite(ends)
    dots: Style = style | {"linestyle": "none", "markersize": 3.5}
    axes.plot(places[has_ended], sign * ends[has_ended], **dots)
    if not has_ended.all():
        lost = places[~has_ended]
        edge = np.full(len(lost), 1.0 if sign > 0 else 0.0)  # the panel's top or bottom, whichever is worse
        crosses: Style = dots | {"marker": "x"}
        axes.plot(lost, edge, transform=axes.get_xaxis_transform(), clip_on=False, **crosses)


def _drawn_values(trial: Run) -> dict[str, Any]:
    return {drawn["key"]: drawn["value"] for drawn in trial.searched}


def _choice_label(value: Any) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)[:16]


def _finite_values(values: np.ndarray) -> np.ndarray:
    return values[np.isfinite(values)]
