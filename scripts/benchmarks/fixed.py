"""SSBroyden beside its peers on networks with one fixed loss. Makes tables and the picture of docs/broyden.md."""

import argparse
import json
import math
from pathlib import Path
from statistics import geometric_mean, median

import numpy as np
import torch
from fixed_contenders import CONTENDERS, Tally, closure_of
from fixed_problems import PROBLEMS, make
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits
from torch.nn.utils import vector_to_parameters
from trials import SEEDS, climb

ROOT = Path(__file__).resolve().parents[2]
CALLS, EARLY, ERROR_INTERVAL = 3000, 300, 100
DENSE_SIZE, DENSE_SECONDS = 2000, 60  # SciPy's BFGS multiplies two n x n matrices in each iteration
COLORS = {"ssbroyden": "#D55E00", "lbfgs": "#000000", "lbfgsb": "#0072B2", "bfgs": "#56B4E9", "soap": "#009E73"}
Results = dict[str, dict[str, list[dict]]]  # by problem, then method


def trial(folder: Path, problem: str, method: str, seed: int, **settings: float) -> dict:
    file = folder / f"{problem}-{method}{''.join(f'-{k}{v}' for k, v in settings.items())}-seed{seed}.json"
    if not file.exists():
        task, errors = make(problem, seed), []
        tally = Tally(task.weights, closure_of(task.loss), CALLS)
        tally.max_seconds = DENSE_SECONDS if method == "bfgs" else math.inf

        def measure() -> None:
            point, seconds = tally.point(), tally.seconds()
            vector_to_parameters(tally.answer.clone(), task.weights)
            errors.append((tally.calls, seconds, task.error()))
            vector_to_parameters(point, task.weights)

        tally.after_call = lambda: None if tally.calls % ERROR_INTERVAL else measure()
        tally.run(CONTENDERS[method][1], **settings)
        measure()
        file.write_text(json.dumps({"loss": tally.curve, "error": errors, "settings": settings}))
        print(f"{file.stem}: {tally.lowest:.3g} after {tally.calls} calls, {errors[-1][1]:.1f} s", flush=True)
    return json.loads(file.read_text())


def lowest(run: dict, calls: int = CALLS) -> float:
    return min(loss for spent, _, loss in run["loss"] if spent <= calls)


def seconds_to(run: dict, target: float) -> float:
    return next((seconds for _, seconds, loss in run["loss"] if loss <= target), math.inf)


def tuned(folder: Path, problem: str, method: str) -> list[dict]:
    start = {"lr": 0.01} if method == "soap" else {}
    best = climb(start, lambda settings: lowest(trial(folder, problem, method, 0, **settings)))
    return [trial(folder, problem, method, seed, **best) for seed in SEEDS]


def table(results: Results) -> None:
    print("| Problem | Method | Loss at 300 calls | Loss at the end | Error on new points | Calls | Seconds |")
    print("|" + " --- |" * 7)
    for problem, by_method in results.items():
        title = PROBLEMS[problem][0]
        for method, runs in by_method.items():
            name = CONTENDERS[method][0] + "".join(f", {k} {v:g}" for k, v in runs[0]["settings"].items())
            least, middle, greatest = sorted(map(lowest, runs))
            calls, seconds, error = np.median([run["error"][-1] for run in runs], axis=0)
            losses = f"{median(lowest(run, EARLY) for run in runs):.1e} | {middle:.1e} ({least:.1e} to {greatest:.1e})"
            print(f"| {title} | {name} | {losses} | {error:.1e} | {calls:,.0f} | {seconds:.1f} |")
            title = ""


def ratios(results: Results) -> None:
    print("\n| Problem | torch's loss / ours | torch's error / ours | Our seconds to its loss / its own | ", end="")
    print("Our loss / its, at 300 calls, worst seed |\n|" + " --- |" * 5)
    gains = {}
    for problem, by_method in results.items():
        pairs = list(zip(by_method["ssbroyden"], by_method["lbfgs"], strict=True))
        gains[problem] = geometric_mean(lowest(theirs) / lowest(ours) for ours, theirs in pairs)
        errors = geometric_mean(theirs["error"][-1][2] / ours["error"][-1][2] for ours, theirs in pairs)
        time = median(seconds_to(ours, lowest(theirs)) / theirs["loss"][-1][1] for ours, theirs in pairs)
        early = max(lowest(ours, EARLY) / lowest(theirs, EARLY) for ours, theirs in pairs)
        print(f"| {PROBLEMS[problem][0]} | {gains[problem]:,.0f} | {errors:,.0f} | {time:.2f} | {early:.2f} |")
    if doubles := [gain for problem, gain in gains.items() if problem != "fit32"]:
        print(f"The geometric mean of the first column, in float64: {geometric_mean(doubles):,.0f}")


def picture(results: Results, file: Path) -> None:
    figure = Figure(figsize=(15, 9), layout="constrained")
    rows = [(measure, axis) for measure in ("loss", "error") for axis in ("calls", "seconds")]
    for panels, (problem, by_method) in zip(figure.subplots(4, len(results)).T, results.items(), strict=True):
        for panel, (measure, axis) in zip(panels, rows, strict=True):
            for method, runs in by_method.items():
                curve = np.array(sorted(runs, key=lowest)[len(runs) // 2][measure]).T
                panel.semilogy(curve[int(axis == "seconds")], curve[2], COLORS[method], label=CONTENDERS[method][0])
            panel.set(xlabel=axis, ylabel=measure)
            if axis == "seconds":
                panel.set_xlim(0, 1.5 * max(run["error"][-1][1] for run in by_method["lbfgs"]))
            panel.grid(alpha=0.25)
        panels[0].set_title(PROBLEMS[problem][0])
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(file, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser("scripts/benchmark fixed", description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--methods", nargs="+", choices=CONTENDERS, default=list(CONTENDERS))
    parser.add_argument("--folder", type=Path, default=ROOT / "outputs" / "fixed", help="runs in it are reused")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    threadpool_limits(1)
    arguments.folder.mkdir(parents=True, exist_ok=True)
    results: Results = {}
    for problem in arguments.problems:
        fits_dense = sum(weight.numel() for weight in make(problem, 0).weights) <= DENSE_SIZE and problem != "fit32"
        methods = [method for method in arguments.methods if method != "bfgs" or fits_dense]
        results[problem] = {method: tuned(arguments.folder, problem, method) for method in methods}
    table(results)
    if {"ssbroyden", "lbfgs"} <= set(arguments.methods):
        ratios(results)
    if set(arguments.problems) == set(PROBLEMS) and set(arguments.methods) == set(CONTENDERS):
        picture(results, ROOT / "docs" / "figures" / "fixed.png")


if __name__ == "__main__":
    main()
