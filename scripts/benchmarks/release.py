"""Whole commands beside the same commands at an earlier commit. Prints a table of docs/performance.md."""

import argparse
import tempfile
from pathlib import Path
from statistics import median

from commands import ROOT, export, measure
from step_time import spread

COMMANDS = {"optimizer=sdlbfgs_vr": 9, "-m sweep=fig5_11": 2}  # and their rounds


def train(checkout: Path, arguments: str) -> tuple[float, float]:
    return measure(checkout, [checkout / "train.py", *arguments.split()])


def table(earlier: Path) -> None:
    print("| Command | Then, s | Now / then, time | Then, MB | Now / then, memory |\n" + "| --- " * 5 + "|")
    for checkout in (earlier, ROOT):
        train(checkout, "budget.steps=1")  # fills the caches of bytecode
    for arguments, rounds in COMMANDS.items():
        pairs = [(*train(earlier, arguments), *train(ROOT, arguments)) for _ in range(rounds)]
        seconds_then, memory_then, seconds, memory = map(list, zip(*pairs, strict=True))
        print(
            f"| `{arguments}` | {median(seconds_then):.1f} | {spread(seconds, seconds_then)} | "
            f"{median(memory_then):.0f} | {spread(memory, memory_then)} |",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser("scripts/benchmark release", description=__doc__)
    parser.add_argument("commit", help="the commit to compare with")
    with tempfile.TemporaryDirectory() as scratch:
        table(export(parser.parse_args().commit, Path(scratch)))
