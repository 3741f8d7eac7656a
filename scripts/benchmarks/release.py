"""Whole commands beside the same commands at an earlier commit. Prints a table of docs/performance.md."""

import argparse
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from statistics import median

from step_time import spread

ROOT = Path(__file__).resolve().parents[2]
COMMANDS = {"optimizer=sdlbfgs_vr": 9, "-m sweep=fig5_11": 2}  # and their rounds


def measure(checkout: Path, arguments: Sequence[str | Path]) -> tuple[float, float]:
    """Returns the seconds of Python with these arguments, from its start to its exit, and its peak memory in MB."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, *arguments]
        environment = os.environ | {"PYTHONPATH": str(checkout / "src")}
        began = time.perf_counter()
        process = subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            sys.exit(f"{arguments} failed in {checkout}.")
        return time.perf_counter() - began, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def train(checkout: Path, arguments: str) -> tuple[float, float]:
    return measure(checkout, [checkout / "train.py", *arguments.split()])


def export(commit: str, folder: Path) -> Path:
    """Writes the files of a commit into a folder, and returns that."""
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=False)
    if archive.returncode:
        sys.exit(archive.stderr.decode().strip())
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder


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
