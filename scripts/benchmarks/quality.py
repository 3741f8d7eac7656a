"""The objective that each method reaches in a budget. Prints the tables of docs/auto.md, and draws its pictures."""

import argparse
import math
import tempfile
from pathlib import Path
from statistics import median

import numpy as np
import torch
from contenders import CONTENDERS
from matplotlib.figure import Figure
from problems import PROBLEMS, REUTERS_MINIMUM
from trials import SEEDS, objective, trial, tuned

from sdlbfgs.errors import UserError

ROOT = Path(__file__).resolve().parents[2]
STYLES = {
    "auto": {"color": "#D55E00", "linewidth": 2.4, "marker": "o", "zorder": 3},
    "adam": {"color": "#0072B2", "marker": "s"},
    "soap": {"color": "#009E73", "marker": "^"},
    "default_adam": {"color": "#56B4E9", "marker": "v", "linestyle": ":"},
    "lbfgs": {"color": "#000000", "marker": "x", "linestyle": "--"},
    "sdlbfgs_vr": {"color": "#CC79A7", "marker": "D", "linestyle": "-."},
}
Results = dict[str, dict[str, list[dict]]]  # by problem, then method


def offset(problem: str) -> float:
    return REUTERS_MINIMUM if problem == "reuters" else 0.0


def tables(results: Results) -> None:
    def objectives(problem: str, runs: list[dict]) -> str:
        least, middle, greatest = sorted(objective(run) - offset(problem) for run in runs)
        digits = 5 if greatest < 1.1 * least else 2
        return f"{middle:.{digits}g} ({least:.{digits}g} to {greatest:.{digits}g})"

    print("| Problem | Method | Settings | Objective | Test accuracy | Seconds |\n|" + " --- |" * 6)
    for problem, by_method in results.items():
        title = PROBLEMS[problem][0] + ", above the minimum" * bool(offset(problem))
        for method, runs in sorted(by_method.items(), key=lambda item: median(map(objective, item[1]))):
            settings = ", ".join(f"{key} {value:g}" for key, value in runs[0]["settings"].items())
            accuracy, seconds = median(run["accuracy"] for run in runs), median(run["rows"][-1][1] for run in runs)
            name = f"**{CONTENDERS[method][0]}**" if method == "auto" else CONTENDERS[method][0]
            cells = title, name, settings, objectives(problem, runs), "" if math.isnan(accuracy) else f"{accuracy:.2%}"
            print(f"| {' | '.join(cells)} | {seconds:.1f} |")
            title = ""


def picture(results: Results, column: int, label: str, file: Path) -> None:
    figure = Figure(figsize=(13, 6.4), layout="constrained")
    *panels, key = figure.subplots(2, 4).flat
    for panel, (problem, by_method) in zip(panels, results.items(), strict=True):
        ends = sorted(median(map(objective, runs)) - offset(problem) for runs in by_method.values())
        for method, runs in by_method.items():
            rows = np.array(sorted(runs, key=objective)[len(runs) // 2]["rows"])
            values = np.maximum(rows[:, 2] - offset(problem), 1e-11)  # the minimum is known to 11 places
            style = {"linewidth": 1.3, "markersize": 5, "markevery": [-1]} | STYLES[method]
            panel.plot(rows[:, column], values, label=CONTENDERS[method][0], **style)
        if ends[2] < 1.5 * ends[0]:  # a close race needs a close view
            panel.set_ylim(0.98 * ends[0], min(2.5, 1.2 * ends[3] / ends[0]) * ends[0])
        else:
            panel.set_yscale("log")
        name = "objective above the minimum" if offset(problem) else "objective"
        panel.set(title=PROBLEMS[problem][0], xlabel=label, ylabel=name)
        panel.grid(alpha=0.25)
    key.axis("off")
    key.legend(*panels[0].get_legend_handles_labels(), loc="center", frameon=False, title="The median of 3 seeds")
    figure.savefig(file, dpi=100)


def race(folder: Path, adam: list[dict]) -> None:
    """Raises our budget on MNIST until it reaches tuned Adam's objective."""
    for passes in range(10, 31, 2):
        ours = [trial(folder, "mnist", "auto", seed, passes) for seed in SEEDS]
        if median(map(objective, ours)) <= median(map(objective, adam)):
            break
    with tempfile.TemporaryDirectory() as fresh:  # both anew and in turn, so that they meet the same machine
        sides = [("auto", {"passes": passes}), ("adam", adam[0]["settings"])]
        pairs = [[trial(Path(fresh), "mnist", method, seed, **keys) for method, keys in sides] for seed in SEEDS]
    for name, runs in zip((f"sdlbfgs_auto, {passes} passes", "Tuned Adam"), zip(*pairs, strict=True), strict=True):
        print(f"{name}: {median(map(objective, runs)):.5g} in {median(run['rows'][-1][1] for run in runs):.1f} s")


def main() -> None:
    parser = argparse.ArgumentParser("scripts/benchmark quality", description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--methods", nargs="+", choices=CONTENDERS, default=list(CONTENDERS))
    parser.add_argument("--folder", type=Path, default=ROOT / "outputs" / "benchmark", help="runs in it are reused")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    arguments.folder.mkdir(parents=True, exist_ok=True)
    results = {
        problem: {method: tuned(arguments.folder, problem, method) for method in arguments.methods}
        for problem in arguments.problems
    }
    tables(results)
    if {"auto", "adam"} <= results.get("mnist", {}).keys():
        race(arguments.folder, results["mnist"]["adam"])
    if set(arguments.problems) == set(PROBLEMS) and set(arguments.methods) == set(CONTENDERS):
        picture(results, 0, "passes of SFO calls", ROOT / "docs" / "figures" / "comparison.png")
        picture(results, 1, "seconds", ROOT / "docs" / "figures" / "comparison_seconds.png")


if __name__ == "__main__":
    try:
        main()
    except UserError as error:
        raise SystemExit(f"Error: {error}") from error
