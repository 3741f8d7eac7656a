"""Runs one method on one problem, tunes it, and keeps each result so that no run is made twice."""

import json
import math
from collections.abc import Callable
from pathlib import Path

import problems
from contenders import CONTENDERS, Recorder

SEEDS = (0, 1, 2)
LADDER = [float(f"{digit}e{power}") for power in range(-7, 4) for digit in (1, 3)]
# Where each search begins. It goes on from there until both neighbours of every setting are worse.
STARTS = {"adam": {"lr": 0.01}, "soap": {"lr": 0.01}, "sdlbfgs_vr": {"lr": 0.3, "delta": 0.3}}
OWN_STARTS = {
    **{(name, method): {"lr": 0.03} for name in ("reuters", "newsgroups") for method in ("adam", "soap")},
    **{("relu", method): {"lr": 0.003} for method in ("adam", "soap")},
    ("reuters", "sdlbfgs_vr"): {"lr": 0.1, "delta": 0.003},
    ("newsgroups", "sdlbfgs_vr"): {"lr": 0.1, "delta": 0.001},
}


def trial(folder: Path, problem: str, method: str, seed: int, passes: int | None = None, **settings: float) -> dict:
    words = [problem, method, *(f"{key}{value}" for key, value in settings.items()), f"passes{passes}" * bool(passes)]
    file = folder / f"{'-'.join(filter(None, words))}-seed{seed}.json"
    if not file.exists():
        task = problems.make(problem, seed)
        task.passes = passes or task.passes
        recorder = Recorder(task)
        CONTENDERS[method][1](recorder, seed, **settings)
        recorder.record()
        file.write_text(json.dumps({"rows": recorder.rows, "accuracy": task.accuracy(), "settings": settings}))
        print(f"{file.stem}: {recorder.rows[-1][2]:.10g} in {recorder.rows[-1][1]:.1f} s", flush=True)
    return json.loads(file.read_text())


def objective(run: dict) -> float:
    return run["rows"][-1][2] if math.isfinite(run["rows"][-1][2]) else math.inf


def climb(best: dict, score: Callable[[dict], float]) -> dict:
    """Moves along the ladder until both neighbours of every setting score worse."""
    while True:
        moves = [(key, LADDER.index(value) + move) for key, value in best.items() for move in (-1, 1)]
        neighbours = (best | {key: LADDER[rung]} for key, rung in moves if 0 <= rung < len(LADDER))
        if better := next((settings for settings in neighbours if score(settings) < score(best)), None):
            best = better
        elif moves and math.isinf(score(best)) and best["lr"] > LADDER[0]:
            best = best | {"lr": LADDER[LADDER.index(best["lr"]) - 1]}
        else:
            return best


def tuned(folder: Path, problem: str, method: str) -> list[dict]:
    """All seeds at the best settings of seed 0."""
    start = OWN_STARTS.get((problem, method), STARTS.get(method, {}))
    best = climb(start, lambda settings: objective(trial(folder, problem, method, 0, **settings)))
    return [trial(folder, problem, method, seed, **best) for seed in SEEDS]
