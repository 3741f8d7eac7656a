"""Measures the time and memory of loading files, each in its own process, and LIBSVM beside scikit-learn's reader."""

import multiprocessing
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import openpyxl
import psutil
import pyarrow.parquet
import yaml
from sklearn.datasets import load_svmlight_file

from sdlbfgs.training.config.composing import CONFIG_DIR
from sdlbfgs.training.run.components import checked

PER_ROW = 20


def write_libsvm(file: Path, count: int) -> None:
    rng = np.random.default_rng(0)
    columns = rng.integers(1, 5000, (1000, PER_ROW)).cumsum(axis=1)
    rows = [" ".join(f"{index}:{rng.random():.4f}" for index in row) for row in columns]
    with file.open("w") as stream:
        stream.writelines(f"{k % 2} {rows[k % 1000]}\n" for k in range(count))


def write_table(file: Path, count: int) -> None:
    """Writes a table of eight numbers, a date, a word and a label, in the format that the file's name gives."""
    rng = np.random.default_rng(0)
    columns = {f"x{k}": rng.normal(size=count).round(4) for k in range(8)}
    columns["day"] = (np.datetime64("2030-01-01") + rng.integers(0, 999, count)).astype(str)
    columns |= {"colour": rng.choice(["red", "green"], count), "y": rng.choice(["no", "yes"], count)}
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    if file.suffix == ".parquet":
        pyarrow.parquet.write_table(pyarrow.table(columns), file)
    elif file.suffix == ".xlsx":
        book = openpyxl.Workbook(write_only=True)
        sheet = book.create_sheet()
        for row in (list(columns), *rows):
            sheet.append(row)
        book.save(file)
    else:
        attributes = (f"@attribute {name} {'real' if name[0] == 'x' else 'string'}\n" for name in columns)
        head = f"@relation r\n{''.join(attributes)}@data" if file.suffix == ".arff" else ",".join(columns)
        file.write_text("\n".join([head, *(",".join(map(str, row)) for row in rows)]))


def in_own_process(file: Path, ours: bool = True) -> tuple[float, float]:
    with multiprocessing.get_context("forkserver").Pool(1) as pool:
        return pool.apply(measure, (file, ours))


def measure(file: Path, ours: bool) -> tuple[float, float]:
    """Returns a load's seconds, and the bytes by which the peak memory rose. Ours includes the split."""
    keys = yaml.safe_load((CONFIG_DIR / "dataset" / "file.yaml").read_text())
    del keys["defaults"], keys["suggested"]
    load = checked("dataset", keys | {"path": file})
    before = psutil.Process().memory_info().rss
    began = time.process_time()
    if ours:
        load(split_seed=0, dtype=np.dtype(np.float32))
    else:
        load_svmlight_file(file, dtype=np.float32)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return time.process_time() - began, peak - before


def table() -> None:
    print("| Rows | Reader | Seconds | Peak memory / CSR matrix |\n| --- | --- | --- | --- |")
    with tempfile.TemporaryDirectory() as folder:
        for count in (100_000, 1_000_000):
            file = Path(folder) / "rows.svm"
            write_libsvm(file, count)
            for name in ("ours", "scikit-learn"):
                seconds, memory = in_own_process(file, name == "ours")
                print(
                    f"| {count:,} | {name} | {seconds:.1f} | {memory / (count * (8 * PER_ROW + 4)):.1f} |", flush=True
                )
        print("\n| Format | Seconds | MB | Time / that of a tenth | Memory / that of a tenth |\n|" + " --- |" * 5)
        for suffix in ("csv", "arff", "parquet", "xlsx"):
            costs = []
            for count in (30_000, 300_000):
                file = Path(folder) / f"table.{suffix}"
                write_table(file, count)
                costs.append(in_own_process(file))
            seconds, memory = costs[1]
            growth = np.divide(costs[1], costs[0])
            print(f"| {suffix} | {seconds:.1f} | {memory / 1e6:.0f} | {growth[0]:.1f} | {growth[1]:.1f} |", flush=True)
