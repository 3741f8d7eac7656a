"""The criteria of docs/reproduction.md, applied to run folders."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from statistics import mean, median

import numpy as np

from sdlbfgs.report.runs import Run

HOLDS, FAILS, UNCLEAR = "holds", "does not hold", "unclear"
MARGIN = 0.001
STEPS = (0.001, 0.01, 0.1)
Finding = tuple[str, str]  # a verdict and its evidence


@dataclass
class Setting:
    """One dataset's runs, and the number of its first figure in a group of four."""

    runs: list[Run]
    first: int

    @property
    def synthetic(self) -> bool:
        return self.first == 1

    def pick(self, figure: int | str, part: str | None = None, m: int | None = None, **optimizer: object) -> list[Run]:
        wanted = {f"optimizer.{key}": value for key, value in optimizer.items()} | ({"batch_size": m} if m else {})
        wanted["sweep.name"] = figure if isinstance(figure, str) else f"fig5_{self.first + figure}"
        wanted["sweep.part"] = part
        runs = [run for run in self.runs if all(run.config.get(key) == value for key, value in wanted.items())]
        seeds = [run.config["seed"] for run in runs]
        if not runs or len(set(seeds)) < len(seeds) or any(run.status not in ("finished", "diverged") for run in runs):
            raise SystemExit(f"Expected one ended run for each seed of {wanted}. Sweep again into an empty folder.")
        return sorted(runs, key=lambda run: run.config["seed"])


def objectives(runs: list[Run]) -> list[float]:
    return [run.final("train_loss") if run.status == "finished" else math.inf for run in runs]


def typical(runs: list[Run]) -> float:
    return median(objectives(runs))


def beats(first: list[Run], second: list[Run]) -> str:
    wins = [a < b * (1 - MARGIN) for a, b in zip(objectives(first), objectives(second), strict=True)]
    return HOLDS if all(wins) else UNCLEAR if any(wins) else FAILS


def all_of(verdicts: Iterable[str | bool]) -> str:
    found = {HOLDS if verdict is True else verdict or FAILS for verdict in verdicts}
    return FAILS if FAILS in found else UNCLEAR if UNCLEAR in found else HOLDS


def overall(verdicts: list[str]) -> str:
    return HOLDS if set(verdicts) == {HOLDS} else FAILS if FAILS in verdicts and HOLDS not in verdicts else UNCLEAR


def listing(name: str, runs_by_value: dict) -> str:
    values = ", ".join(f"{value:g}" for value in runs_by_value)
    return f"{name} = {values}: " + ", ".join(f"{typical(runs):.4g}" for runs in runs_by_value.values())


def detail(runs: list[Run]) -> str:
    sng, accuracy = (median(run.final(name) for run in runs) for name in ("test_sng", "test_accuracy"))
    return f"{typical(runs):.4g} (SNG {sng:.1e}, accuracy {accuracy:.1%})"


def beats_sgd(setting: Setting) -> Finding:
    ours = setting.pick(0, history_size=20 if setting.synthetic else 10)
    sgd = min((setting.pick(0, name="sgd", lr=lr) for lr in (10, 20)), key=typical)
    return beats(ours, sgd), f"SdLBFGS {detail(ours)}; SGD {detail(sgd)}"


def memory_helps(setting: Setting) -> Finding:
    by_p = {p: setting.pick(0, history_size=p) for p in (0, 1, 3, 5, 10, 20)}
    return all_of([beats(by_p[20], by_p[1]), beats(by_p[1], by_p[0])]), listing("p", by_p)


def small_delta_is_best(setting: Setting) -> Finding:
    by_delta = {delta: setting.pick(1, delta=delta) for delta in (0.001, 0.01, 0.1, 1, 10, 100)}
    small = [by_delta[delta] for delta in (0.01, 0.1, 1)]
    parts = [beats(runs, by_delta[large]) for runs in small for large in (10, 100)]
    smaller_is_no_better = {HOLDS: FAILS, FAILS: HOLDS}.get(beats(by_delta[0.001], min(small, key=typical)), UNCLEAR)
    return all_of([*parts, smaller_is_no_better]), listing("delta", by_delta)


def batch_size(setting: Setting) -> Finding:
    sizes, budget = ((50, 100, 500), "100,000") if setting.synthetic else ((1, 50, 75, 100), "20,000")
    by_step, by_sfo = (
        {m: setting.pick(2, part, m, name="sdlbfgs") for m in sizes} for part in ("1,000 steps", f"{budget} SFO calls")
    )
    middle = min((by_sfo[m] for m in sizes[1:-1]), key=typical)
    per_step = all_of(beats(by_step[sizes[-1]], by_step[m]) for m in sizes[:-1])
    per_sfo = all_of(beats(middle, by_sfo[m]) for m in (sizes[0], sizes[-1]))
    evidence = f"Per step ({per_step}), {listing('m', by_step)}. Per SFO call ({per_sfo}), {listing('m', by_sfo)}"
    return all_of([per_step, per_sfo]), evidence


def negative_curvature(setting: Setting) -> Finding:
    """The paper's counts, by (p, m)."""
    if setting.synthetic:
        series = {
            "p": {(1, 50): 178, (3, 50): 50, (5, 50): 36, (10, 50): 42, (20, 50): 15},
            "m": {(20, 50): 15, (20, 100): 6, (20, 500): 1},
        }
    else:
        series = {
            "p": {(1, 50): 3, (3, 50): 5, (5, 50): 8, (10, 50): 6, (20, 50): 1},
            "m": {(10, 1): 308, (10, 50): 6, (10, 75): 2},
        }
    parts, texts = [], []
    for position, (name, stated) in enumerate(series.items()):
        picks = (setting.pick("negative_curvature", m=m, history_size=p) for p, m in stated)
        counts = [mean(run.final("negative_curvature") for run in runs) for runs in picks]
        parts += [abs(a - b) <= 5 or b / 2 <= a <= 2 * b for a, b in zip(counts, stated.values(), strict=True)]
        parts.append(counts[-1] < counts[0])
        lists = ([key[position] for key in stated], counts, stated.values())
        values, ours, theirs = (", ".join(f"{number:.0f}" for number in numbers) for numbers in lists)
        texts.append(f"{name} = {values}: {ours} (paper: {theirs})")
    return all_of(parts), ". ".join(texts)


def beats_svrg(setting: Setting) -> Finding:
    ours, svrg = ({lr: setting.pick(2, name=name, lr=lr) for lr in STEPS} for name in ("sdlbfgs_vr", "svrg"))
    verdict = all_of(beats(ours[lr], svrg[lr]) for lr in STEPS)
    return verdict, f"SdLBFGS-VR, {listing('step', ours)}. SVRG, {listing('step', svrg)}"


def variance_reduction_helps(setting: Setting) -> Finding:
    reduced = min((setting.pick(3, name="sdlbfgs_vr", lr=lr) for lr in STEPS), key=typical)
    plain = min((setting.pick(3, name="sdlbfgs", lr=lr) for lr in (0.1, 1, 10)), key=typical)
    return beats(reduced, plain), f"SdLBFGS-VR {detail(reduced)}; SdLBFGS {detail(plain)}"


def unstable(run: Run) -> bool:
    steps = run.config["warm_start.steps"]
    # A warm start of T steps is those that cost 20 SFO calls each.
    warm = run.column("sfo") == 20 * run.column("step") if steps == "T" else run.column("step") <= steps
    losses = run.column("train_loss")[warm.sum() - 1 :]
    return run.status == "diverged" or bool((losses > 1.1 * np.minimum.accumulate(losses)).any())


def sensitivity(setting: Setting) -> Finding:
    by_m = {m: setting.pick(1, m=m) for m in (25, 50, 100, 200)}
    parts = [max(map(typical, by_m.values())) <= 1.1 * min(map(typical, by_m.values()))]
    texts = [listing("m", by_m)]
    for name, title in (("sdlbfgs_vr", "SdLBFGS-VR"), ("svrg", "SVRG")):
        by_step = {lr: setting.pick(2, "steps of 1 and more", name=name, lr=lr) for lr in (1, 10)}
        parts += [sum(map(unstable, runs)) > len(runs) / 2 for runs in by_step.values()]
        counts = " and ".join(f"{sum(map(unstable, runs))}/{len(runs)}" for runs in by_step.values())
        texts.append(f"{title}, {listing('step', by_step)}, unstable in {counts}")
    return all_of(parts), ". ".join(texts)


def any_memory_helps(setting: Setting) -> Finding:
    by_p = {p: setting.pick(0, history_size=p) for p in (0, 1, 5, 10, 20)}
    return all_of(beats(by_p[p], by_p[0]) for p in (1, 20)), listing("p", by_p)


Criterion = Callable[[Setting], Finding]
