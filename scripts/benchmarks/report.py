"""The time and the memory of a report of 1,000 runs. Prints a table of docs/performance.md."""

import argparse
import itertools
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

import numpy as np
from commands import ROOT, export, measure

from sdlbfgs.run_folder.folder import RunFolder

METHODS = "sgd,adam,adamw,muon,svrg,sdlbfgs,sdlbfgs_vr,sdbfgs"
ROUNDS = 3
TRIALS = 20
SEEDS = 5


def real_runs(folder: Path) -> list[RunFolder]:
    """Returns one short trial of each method, whose files the made-up runs copy."""
    keys = "dataset.features=20 dataset.train_size=2000 budget.passes=30 tune.trials=1 tune.seeds=1 wandb.mode=disabled"
    words = f"-m sweep=study optimizer={METHODS} {keys} hydra.sweep.dir={folder}".split()
    subprocess.run([sys.executable, ROOT / "train.py", *words], check=True, capture_output=True)
    return [RunFolder(path) for path in sorted(folder.glob("study/*-seed0-*"))]


def write_copy(source: RunFolder, path: Path, problem: int, setting: int, seed: int, stage: str | None) -> None:
    """Writes the run as if it had another problem, step size and seed. The least step size is the best."""
    config, result = source.read_config(), source.read_result()
    noise = np.random.default_rng([problem, setting, seed])
    lr = config["optimizer"]["lr"] * 1.2**setting
    config["optimizer"]["lr"] = config["tune"]["searched"][0]["value"] = lr
    config["dataset"]["features"] += problem
    config["seed"] = seed
    config["tune"]["stage"] = stage
    factor = 1 + 0.1 * setting + 0.01 * noise.random()
    pace = 1 + 0.1 * noise.random()
    rows = [
        row | {"train_loss": row["train_loss"] * factor, "seconds": row["seconds"] * pace} for row in source.read_rows()
    ]
    copy = RunFolder(path)
    copy.write_config(config)
    copy.write_rows(rows)
    copy.write_result(result)


def write_folders(root: Path) -> dict[str, Path]:
    """Writes a study and a plain sweep, each with 8 methods, 5 problems and 25 runs for each pair of them."""
    study = [(setting, 0, "trial") for setting in range(TRIALS)] + [(0, 1 + seed, "ranked") for seed in range(SEEDS)]
    sweep = [(setting, seed, None) for setting in range(5) for seed in range(SEEDS)]
    sources = real_runs(root / "real")
    folders = {"A study": root / "study", "A plain sweep": root / "sweep"}
    for folder, runs in zip(folders.values(), (study, sweep), strict=True):
        for number, (source, problem, run) in enumerate(itertools.product(sources, range(5), runs)):
            write_copy(source, folder / f"{number:04}", problem, *run)
    return folders


def report(checkout: Path, folder: Path) -> tuple[float, float]:
    """Returns the median seconds of the report command, and its peak memory in MB."""
    rounds = []
    for _ in range(ROUNDS):
        shutil.rmtree(folder / "report", ignore_errors=True)
        rounds.append(measure(checkout, ["-c", "from sdlbfgs.report.cli import main; main()", str(folder)]))
    return median(seconds for seconds, _ in rounds), max(memory for _, memory in rounds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", help="an earlier commit that reads the same format, to measure too")
    commit = parser.parse_args().commit
    with tempfile.TemporaryDirectory() as scratch:
        checkouts = {"now": ROOT} | ({commit: export(commit, Path(scratch) / "earlier")} if commit else {})
        print("| 1,000 runs | Code | Seconds | MB |\n" + "| --- " * 4 + "|")
        for (kind, folder), (name, checkout) in itertools.product(
            write_folders(Path(scratch)).items(), checkouts.items()
        ):
            seconds, memory = report(checkout, folder)
            print(f"| {kind} | {name} | {seconds:.1f} | {memory:.0f} |", flush=True)


if __name__ == "__main__":
    main()
