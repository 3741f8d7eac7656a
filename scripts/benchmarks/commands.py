"""Measures whole commands. It imports no torch, since a child's peak memory starts from its parent's."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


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


def export(commit: str, folder: Path) -> Path:
    """Writes the files of a commit into a folder, and returns that."""
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=False)
    if archive.returncode:
        sys.exit(archive.stderr.decode().strip())
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder
