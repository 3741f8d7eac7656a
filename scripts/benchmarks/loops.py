"""AutoSOAP beside its peers in ordinary training loops, by held-out loss. Prints the tables of docs/autosoap.md."""

import argparse
import gc
import json
import math
import tempfile
import time
from pathlib import Path
from statistics import median

import torch
from loop_contenders import CONTENDERS
from loop_problems import LOOPS, make
from speed import tensor_bytes
from trials import SEEDS, climb

from sdlbfgs.errors import UserError

ROOT = Path(__file__).resolve().parents[2]
STARTS = {"transformer": 0.01, "pinn": 0.01, "tuning": 0.0003, "conv": 0.01, "wide": 0.003}  # of the search for lr
SHARES = (0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.85, 1.0)  # of the steps, in the race


def trial(folder: Path, name: str, method: str, seed: int, share: float = 1.0, **settings: float) -> dict:
    file = folder / f"{name}-{method}{''.join(f'-{k}{v}' for k, v in settings.items())}-share{share}-seed{seed}.json"
    if not file.exists():
        loop = make(name, seed)
        loop.steps = round(share * loop.steps)
        step, in_steps, began = CONTENDERS[method][1](loop, **settings), 0.0, time.process_time()
        for _ in range(loop.steps):
            loop.model.zero_grad()
            (loss := loop.batch_loss()).backward()
            if not loss.isfinite():
                break
            in_steps -= time.process_time()
            step()
            in_steps += time.process_time()
        run = {"seconds": time.process_time() - began, "step": in_steps / loop.steps, "settings": settings}
        run["loss"] = value if math.isfinite(value := loop.held_out()) else math.inf
        file.write_text(json.dumps(run))
        print(f"{file.stem}: {run['loss']:.4g} in {run['seconds']:.1f} s", flush=True)
    return json.loads(file.read_text())


def middle(runs: list[dict], key: str = "loss") -> float:
    return median(run[key] for run in runs)


def tuned(folder: Path, name: str, method: str) -> list[dict]:
    start = {} if method in ("autosoap", "prodigy") else {"lr": STARTS[name]}
    best = climb(start, lambda settings: trial(folder, name, method, 0, **settings)["loss"])
    return [trial(folder, name, method, seed, **best) for seed in SEEDS]


def race(folder: Path, name: str, adamw: list[dict]) -> str:
    """The least share of the steps that reaches AdamW's loss, by bisection. Then both run anew, in turn."""
    low, high = -1, len(SHARES) - 1
    while high - low > 1:
        half = (low + high + 1) // 2
        reaches = middle([trial(folder, name, "autosoap", seed, SHARES[half]) for seed in SEEDS]) <= middle(adamw)
        low, high = (low, half) if reaches else (half, high)
    with tempfile.TemporaryDirectory() as fresh:
        ours, theirs = (
            trial(Path(fresh), name, "autosoap", 0, SHARES[high]),
            trial(Path(fresh), name, "adamw", 0, **adamw[0]["settings"]),
        )
    loss = middle([trial(folder, name, "autosoap", seed, SHARES[high]) for seed in SEEDS])
    cells = f"{SHARES[high]:g}", f"{loss:.4g}", f"{middle(adamw):.4g}", f"{ours['seconds'] / theirs['seconds']:.2f}"
    return f"| {LOOPS[name][0]} | {' | '.join(cells)} |"


def memory(name: str, method: str) -> float:
    """The numbers held for each parameter after two steps. AutoSOAP is then in its search."""
    loop = make(name, 0)
    loop.batch_loss().backward()
    gc.collect()
    before, step = tensor_bytes(), CONTENDERS[method][1](loop, **({"lr": 1e-3} if method == "soap" else {}))
    step()
    step()
    return (tensor_bytes() - before) / sum(weight.nbytes for weight in loop.model.parameters())


def main() -> None:
    parser = argparse.ArgumentParser("scripts/benchmark loops", description=__doc__)
    parser.add_argument("--loops", nargs="+", choices=LOOPS, default=list(LOOPS))
    parser.add_argument("--methods", nargs="+", choices=CONTENDERS, default=list(CONTENDERS))
    parser.add_argument("--folder", type=Path, default=ROOT / "outputs" / "loops", help="runs in it are reused")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    arguments.folder.mkdir(parents=True, exist_ok=True)
    rows, races, sizes = [], [], []
    for name in arguments.loops:
        results, title = {method: tuned(arguments.folder, name, method) for method in arguments.methods}, LOOPS[name][0]
        for method, runs in sorted(results.items(), key=lambda item: middle(item[1])):
            label = CONTENDERS[method][0] + "".join(f", {value:g}" for value in runs[0]["settings"].values())
            least, loss, greatest = sorted(run["loss"] for run in runs)
            times = f"{middle(runs, 'seconds'):.1f} | {1e3 * middle(runs, 'step'):.1f}"
            rows.append(f"| {title} | {label} | {loss:.4g} ({least:.4g} to {greatest:.4g}) | {times} |")
            title = ""
        if {"autosoap", "adamw"} <= results.keys():
            races.append(race(arguments.folder, name, results["adamw"]))
        sizes.append(
            f"{LOOPS[name][0]}: {memory(name, 'autosoap'):.1f} numbers a parameter; SOAP {memory(name, 'soap'):.1f}"
        )
    print("| Loop | Method | Held-out loss | Seconds | Step, ms |", "|" + " --- |" * 5, *rows, sep="\n")
    print(
        "\n| Loop | Share of the steps | Our loss | AdamW's | Our seconds / AdamW's |",
        "|" + " --- |" * 5,
        *races,
        sep="\n",
    )
    print("", *sizes, sep="\n")


if __name__ == "__main__":
    try:
        main()
    except UserError as error:
        raise SystemExit(f"Error: {error}") from error
