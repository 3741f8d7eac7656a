"""Time and memory beside peers. Prints the tables of docs/performance.md."""

import argparse
import gc
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path
from statistics import median

import file_loading
import psutil
import step_time
import torch
import usual_way
from hydra import compose, initialize_config_dir
from step_time import Quadratic, spread
from torch.nn.utils import parameters_to_vector
from torch.optim.optimizer import register_optimizer_step_post_hook

from sdlbfgs import SdLBFGS, SdLBFGSVR
from sdlbfgs.data.download import data_path
from sdlbfgs.run_folder.folder import RunFolder
from sdlbfgs.training.config.composing import CONFIG_DIR, resolved
from sdlbfgs.training.config.schema import Config, parse_config
from sdlbfgs.training.run.build import build_problem
from sdlbfgs.training.run.train import train
from sdlbfgs.training.storage.job import Job

SIZES = (500, 79_510, 1_000_000, 10_000_000)
TRAIN = Path(__file__).resolve().parents[2] / "train.py"


def steps() -> None:
    step_time.table([(size, 20, 1, 1) for size in SIZES])


def grid() -> None:
    """Few and many pairs, many tensors, and two threads."""
    small = [(500, 5, 1, 1), (500, 100, 1, 1), (79_510, 20, 200, 1), (79_510, 20, 1, 2)]
    step_time.table([*small, (10**6, 5, 1, 1), (10**6, 5, 1, 2), (10**6, 20, 1, 2), (10**6, 20, 200, 2)])


def composed(overrides: str) -> Config:
    with initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
        return parse_config(resolved(compose("config", f"{overrides} evaluations=1 wandb.mode=disabled".split())))


def both_ways(overrides: str) -> tuple[float, float, float, float, float]:
    """Seconds of training and of the whole run, ours and the usual way's, and the distance between their answers."""
    config = composed(overrides)
    with tempfile.TemporaryDirectory() as path:
        began, folder = time.perf_counter(), RunFolder(Path(path))
        result = train(Job(config, folder))
        our_whole = time.perf_counter() - began
        ours = parameters_to_vector(torch.load(folder.checkpoint_file)["state_dict"].values())
    began = time.perf_counter()
    problem = build_problem(config)
    loaded, start = time.perf_counter(), parameters_to_vector(problem.module.parameters()).detach()
    settings = config.batch_size, config.model["l2"], config.optimizer["lr"], config.optimizer["delta"]
    theirs = usual_way.train(problem.dataset.train, start, result["step"], *settings)
    ended = time.perf_counter()
    return result["seconds"], our_whole, ended - loaded, ended - began, float((ours - theirs).abs().max())


def runs() -> None:
    print("| Data | Our training, s | Usual / ours, training | Usual / ours, whole run | Distance in float64 |")
    print("| --- | --- | --- | --- | --- |")
    for dataset, rounds in (("reuters", 7), ("mnist", 3)):
        distance = both_ways(f"dataset={dataset} trainer.precision=64-true budget.steps=60")[-1]
        both_ways(f"dataset={dataset} budget.steps=2")  # loads the float32 kernels
        times = [both_ways(f"dataset={dataset} budget.passes=30") for _ in range(rounds)]
        ours, our_whole, theirs, their_whole, _ = map(list, zip(*times, strict=True))
        print(
            f"| {dataset} | {median(ours):.2g} | {spread(theirs, ours)} | "
            f"{spread(their_whole, our_whole)} | {distance:.0e} |"
        )


def framework() -> None:
    """A step of the transformer, timed from one step to the next, so that all that the framework adds is counted."""
    config = composed("dataset=text optimizer=adamw budget.steps=30 evaluation_size=8")

    def ours() -> None:
        with tempfile.TemporaryDirectory() as path, redirect_stdout(None):
            train(Job(config, RunFolder(Path(path))))

    def plain() -> None:
        problem = build_problem(config)
        model = problem.module
        inputs, targets = map(torch.from_numpy, problem.dataset.train)
        optimizer = torch.optim.AdamW(model.parameters(), config.optimizer["lr"], fused=True)
        for rows in torch.randperm(len(inputs)).split(config.batch_size)[: config.budget.steps]:
            optimizer.zero_grad()
            model.loss((inputs[rows], targets[rows])).backward()
            optimizer.step()

    def step_seconds(loop: Callable[[], None]) -> float:
        times = []
        with register_optimizer_step_post_hook(lambda *_: times.append(time.process_time())):
            loop()
        return (times[-1] - times[0]) / (len(times) - 1)

    in_framework, in_loop = zip(*((step_seconds(ours), step_seconds(plain)) for _ in range(15)), strict=True)
    print(f"A plain step takes {1e3 * median(in_loop):.0f} ms. Ours / plain: {spread(in_framework, in_loop)}")


def tensor_bytes() -> int:
    storages = (value.untyped_storage() for value in gc.get_objects() if type(value) is torch.Tensor)
    return sum({storage.data_ptr(): storage.nbytes() for storage in storages}.values())


def held(cls: type, size: int, count: int) -> tuple[float, float]:
    """Numbers held per parameter, and the growth of resident memory in MB over `count` steps with a full memory."""
    gc.collect()
    problem = Quadratic(size, 1)
    before, optimizer = tensor_bytes(), cls(problem.weights, lr=0.002, adaptive=False)
    if cls is SdLBFGSVR:
        optimizer.snapshot(problem.closure)
    for k in range(22 + count):
        if k == 22:
            resident = psutil.Process().memory_info().rss
        optimizer.step(problem.closure)
    growth = (psutil.Process().memory_info().rss - resident) / 1e6
    return (tensor_bytes() - before) / 4 / size, growth


def memory() -> None:
    print("| Class | Numbers held / n | Growth of resident memory over 10,000 steps |\n| --- | --- | --- |")
    for cls in (SdLBFGS, SdLBFGSVR):
        numbers, growth = held(cls, 79_510, 10_000)
        print(f"| `{cls.__name__}` | {numbers:.2f} | {growth:.1f} MB |")


def command(overrides: str) -> tuple[float, float, float]:
    """Seconds from the command to its first step, seconds of training, and peak memory in MB."""
    with tempfile.TemporaryDirectory() as path:
        began, metrics = time.perf_counter(), Path(path) / "metrics.csv"
        arguments = [sys.executable, TRAIN, f"hydra.run.dir={path}", *overrides.split()]
        process = psutil.Popen(arguments, stdout=subprocess.DEVNULL)
        first_step, peak = None, 0
        while process.poll() is None:
            if first_step is None and metrics.exists() and metrics.read_text().count("\n") > 1:
                first_step = time.perf_counter() - began
            peak = max(peak, _peak_memory(process))
            time.sleep(0.02)
        return first_step, json.loads((Path(path) / "result.json").read_text())["seconds"], peak / 1e6


def _peak_memory(process: psutil.Process) -> int:
    status = Path(f"/proc/{process.pid}/status")
    if not status.exists():
        return process.memory_info().rss
    return sum(1024 * int(line.split()[1]) for line in status.read_text().splitlines() if line.startswith("VmHWM"))


def commands() -> None:
    print("| Command | To the first step, s | Training, s | Peak memory, MB |\n| --- | --- | --- | --- |")
    sizes = [f"dataset.train_size={size} budget.passes=4 evaluations=1" for size in (200_000, 2_000_000)]
    for overrides in ("dataset=synthetic", "dataset=reuters", "dataset=mnist", *sizes):
        print("| `{}` | {:.1f} | {:.2f} | {:.0f} |".format(overrides, *command(overrides)), flush=True)


def scaling() -> None:
    timers = [step_time.step_timer(step_time.PAPERS_STEP, size, 1, 20) for size in SIZES[-2:]]
    small, large = step_time.interleaved(timers, count=3)
    del timers
    numbers = [held(SdLBFGS, size, 1)[0] * size for size in SIZES[-2:]]
    print(
        f"From n = 1e6 to 1e7: {spread(large, small)} times the time, {numbers[1] / numbers[0]:.2f} times the memory."
    )


def files() -> None:
    file_loading.table()
    newsgroups = f"dataset=file dataset.path={data_path(None) / '20Newsgroups.mat'} dataset.weighting=tfidf"
    for optimizer in ("sdlbfgs_auto", "sdlbfgs_vr"):
        peak = command(f"{newsgroups} optimizer={optimizer} evaluations=1")[2]
        print(f"\n20Newsgroups.mat with {optimizer}: {peak:,.0f} MB at the peak")


def ranks() -> None:
    print("| Batch | One process, s | Two ranks, s | Speed-up |\n| --- | --- | --- | --- |")
    for batch in (125, 4000):
        run = f"dataset=mnist batch_size={batch} budget.passes=12 evaluations=1 wandb.mode=disabled"
        one, two = (command(f"{run} trainer.devices={devices}")[1] for devices in (1, 2))
        print(f"| {batch:,} | {one:.1f} | {two:.1f} | {one / two:.2f} |", flush=True)


PARTS = {part.__name__: part for part in (steps, grid, runs, framework, memory, scaling, commands, files, ranks)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser("scripts/benchmark speed", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(PARTS)} (default: all)")
    names = parser.parse_args().parts or list(PARTS)
    if unknown := set(names) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()}")
    warnings.filterwarnings("ignore", "Sparse CSR")
    torch.set_num_threads(1)
    print(f"torch {torch.__version__}, {os.cpu_count()} cores. Ratios are median (least to greatest) over the rounds.")
    for name in names:
        print(f"\n## {name}\n", flush=True)
        PARTS[name]()
