"""Rewrites the results and figures of docs/reproduction.md. Usage: page.py FOLDER [overrides for train.py]"""

import subprocess
import sys
from pathlib import Path
from statistics import median

import claims
from claims import Setting, objectives, typical

from sdlbfgs.report.comparison_figure import render
from sdlbfgs.report.runs import Run, compare, find_runs, grouped

ROOT = Path(__file__).resolve().parents[2]
PAGE = ROOT / "docs" / "reproduction.md"
MARK = "<!-- scripts/reproduce writes the rest of this page. -->\n"


def figure(runs: list[Run], name: str, x: str = "sfo", beside_objective: str = "test_sng") -> str:
    comparison = compare(runs)[0]
    image = render(comparison, x, ("train_loss", beside_objective))["png"]
    (PAGE.parent / "figures" / f"{name}.png").write_bytes(image)
    return f"![{comparison.title}](figures/{name}.png)\n"


def claim_sections(runs: list[Run]) -> tuple[list[str], list[str]]:
    def setting(first: int, title_has: str) -> Setting:
        return Setting([run for run in runs if title_has in run.result.get("dataset", "")], first)

    newswire = next(run.result["dataset"] for run in runs if run.config["sweep.name"] == "fig5_5")
    plain = [setting(1, "paper's start"), setting(1, "from zero"), setting(5, newswire)]
    reduced, mnist = [setting(9, newswire)], setting(13, "MNIST")
    on_mnist = {
        "memory helps": claims.any_memory_helps,
        "claim 6": claims.beats_svrg,
        "claim 7": claims.variance_reduction_helps,
        "claim 8": claims.sensitivity,
    }

    def found(criterion: claims.Criterion, settings: list[Setting]) -> list[tuple[str, str, str]]:
        return [(each.runs[0].result["dataset"], *criterion(each)) for each in settings]

    # A claim, its findings, its sweeps, and the setting and sweep to draw.
    table = [
        ("SdLBFGS beats SGD", found(claims.beats_sgd, plain), "fig5_1,fig5_5", plain[1], "fig5_1"),
        ("A larger memory helps", found(claims.memory_helps, plain), "fig5_1,fig5_5", plain[2], "fig5_5"),
        ("`delta` of 0.01 to 1 is best", found(claims.small_delta_is_best, plain), "fig5_2,fig5_6", plain[0], "fig5_2"),
        ("The batch size", found(claims.batch_size, plain), "fig5_3,fig5_7", plain[2], "fig5_8"),
        ("The counts of `s'y < 0`", found(claims.negative_curvature, plain), "negative_curvature", None, ""),
        ("SdLBFGS-VR beats SVRG", found(claims.beats_svrg, reduced), "fig5_11", reduced[0], "fig5_11"),
        ("SdLBFGS-VR beats SdLBFGS", found(claims.variance_reduction_helps, reduced), "fig5_12", reduced[0], "fig5_12"),
        ("Batch size and large steps", found(claims.sensitivity, reduced), "fig5_10,fig5_11", reduced[0], "fig5_10"),
        (
            "The same on MNIST",
            [(f"MNIST, {name}", *criterion(mnist)) for name, criterion in on_mnist.items()],
            "fig5_13,fig5_14,fig5_15,fig5_16",
            mnist,
            "fig5_15",
        ),
    ]
    summary, sections = ["| | Claim | Verdict | Holds for |", "| --- | --- | --- | --- |"], []
    for number, (title, findings, sweeps, drawn, sweep) in enumerate(table, start=1):
        verdicts = [verdict for _, verdict, _ in findings]
        verdict = claims.all_of(verdicts) if drawn is mnist else claims.overall(verdicts)
        where = "; ".join(name for name, own, _ in findings if own == claims.HOLDS)
        summary.append(f"| {number} | {title} | **{verdict}** | {where} |")
        sections += [f"### {number}. {title}: {verdict}\n", f"`python train.py -m sweep={sweeps}`\n"]
        sections += ["| Setting | Verdict | Evidence |", "| --- | --- | --- |"]
        sections += [*(f"| {' | '.join(finding)} |" for finding in findings), ""]
        if drawn:
            chosen = [run for run in drawn.runs if run.config["sweep.name"] == sweep and not run.config["sweep.part"]]
            sections.append(figure(chosen, sweep, *(("step", "test_accuracy") if sweep == "fig5_8" else ())))
    return summary, sections


def best_step_section(grid: list[Run], folder: Path, overrides: list[str]) -> list[str]:
    """Runs each method's best step of the grid with three seeds."""
    lines = []
    for of_dataset in grouped(grid, lambda run: run.config["dataset.name"]):
        dataset = of_dataset[0].config["dataset.name"]
        edges = set()
        for steps in grouped(of_dataset, lambda run: run.config["optimizer.name"]):
            steps.sort(key=lambda run: run.config["optimizer.lr"])
            best = min(steps, key=lambda run: objectives([run]))
            if best is steps[0] or best is steps[-1]:
                edges.add(best.config["optimizer.name"])
            keys = (
                "dataset.name",
                "optimizer.name",
                "schedule.name",
                "optimizer.lr",
                "batch_size",
                "trainer.precision",
            )
            settings = [f"{key.removesuffix('.name')}={best.config[key]}" for key in keys]
            sweep = ["-m", "seed=0,1,2", "evaluations=15", f"hydra.sweep.dir={folder / dataset}"]
            subprocess.run([sys.executable, ROOT / "train.py", *sweep, *settings, *overrides], check=True)
        runs = find_runs(folder / dataset)
        lines += [f"**{runs[0].result['dataset']}**\n", "| Method | Step | Objective | Test accuracy | Seconds |"]
        lines.append("| --- | --- | --- | --- | --- |")
        for curve in sorted(compare(runs)[0].curves, key=lambda curve: typical(curve.runs)):
            config = curve.runs[0].config
            step = f"{config['optimizer.lr']:g}, {config['schedule.name']}"
            step += " (edge of the grid)" if config["optimizer.name"] in edges else ""
            accuracy, seconds = (median(run.final(name) for run in curve.runs) for name in ("test_accuracy", "seconds"))
            lines.append(f"| `{curve.label}` | {step} | {typical(curve.runs):.9g} | {accuracy:.2%} | {seconds:.2g} |")
        lines += ["", *(figure(runs, f"best_{dataset}_{x}", x, "train_sng") for x in ("sfo", "seconds"))]
    return lines


def main() -> None:
    folder, overrides = Path(sys.argv[1]), sys.argv[2:]
    runs = find_runs(folder / "sweeps")
    summary, sections = claim_sections([run for run in runs if run.config["sweep.name"] != "best_steps"])
    grid = [run for run in runs if run.config["sweep.name"] == "best_steps"]
    lines = [
        "## Verdicts\n",
        *summary,
        "\nThe evidence is the median last objective over the seeds; for claim 5, the mean count.\n",
        *sections,
        "## Each method at its own best step\n",
        "Each method runs for 30 passes at the best step that `sweep=best_steps` finds for seed 0. "
        "The figures are medians of 3 seeds.\n",
        *best_step_section(grid, folder / "best", overrides),
    ]
    PAGE.write_text(PAGE.read_text("utf-8").partition(MARK)[0] + MARK + "\n" + "\n".join(lines), "utf-8")


if __name__ == "__main__":
    main()
