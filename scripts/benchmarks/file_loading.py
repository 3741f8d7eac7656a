"""Time and memory of loading a LIBSVM file, beside scikit-learn's reader. Each load has a process of its own."""

import multiprocessing
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import yaml
from sklearn.datasets import load_svmlight_file

from sdlbfgs.training.config.components import checked
from sdlbfgs.training.config.composing import CONFIG_DIR

PER_ROW = 20


def write(file: Path, count: int) -> None:
    rng = np.random.default_rng(0)
    columns = rng.integers(1, 5000, (1000, PER_ROW)).cumsum(axis=1)
    rows = [" ".join(f"{index}:{rng.random():.4f}" for index in row) for row in columns]
    with file.open("w") as stream:
        stream.writelines(f"{k % 2} {rows[k % 1000]}\n" for k in range(count))


def measure(file: Path, ours: bool) -> tuple[float, float]:
    """Seconds, and the bytes by which the peak memory rose. Ours includes the split into training and test rows."""
    keys = yaml.safe_load((CONFIG_DIR / "dataset" / "file.yaml").read_text())
    del keys["defaults"], keys["suggested"]
    load = checked("dataset", keys | {"path": file})
    before, began = psutil.Process().memory_info().rss, time.perf_counter()
    if ours:
        load(seed=0, dtype=np.dtype(np.float32))
    else:
        load_svmlight_file(file, dtype=np.float32)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return time.perf_counter() - began, peak - before


def table() -> None:
    print("| Rows | Reader | Seconds | Peak memory / CSR matrix |\n| --- | --- | --- | --- |")
    with tempfile.TemporaryDirectory() as folder:
        for count in (100_000, 1_000_000):
            write(file := Path(folder) / "rows.svm", count)
            for name in ("ours", "scikit-learn"):
                with multiprocessing.get_context("forkserver").Pool(1) as pool:
                    seconds, memory = pool.apply(measure, (file, name == "ours"))
                print(
                    f"| {count:,} | {name} | {seconds:.1f} | {memory / (count * (8 * PER_ROW + 4)):.1f} |", flush=True
                )
