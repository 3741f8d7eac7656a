"""NIST's 27 nonlinear regressions, each from two starts. Prints how many each method solves to six digits."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import scipy.optimize
import torch
from fixed_contenders import CONTENDERS, Tally, closure_of, ssbroyden
from torch import Tensor, atan, cos, exp, sin

import sdlbfgs
from sdlbfgs.data.download import data_path

CALLS, DIGITS = 2000, 6


def rational(b: Tensor, x: Tensor) -> Tensor:
    powers = x ** torch.arange((len(b) + 1) // 2)[:, None]
    return (b[: len(powers)] @ powers) / (1 + b[len(powers) :] @ powers[1:])


def cycles(b: Tensor, x: Tensor) -> Tensor:
    waves = [(12, b[1], b[2]), b[3:6], b[6:9]]
    return b[0] + sum(p * cos(2 * math.pi * x / period) + q * sin(2 * math.pi * x / period) for period, p, q in waves)


def peaks(b: Tensor, x: Tensor) -> Tensor:
    return b[0] * exp(-b[1] * x) + sum(
        height * exp(-(((x - at) / width) ** 2)) for height, at, width in (b[2:5], b[5:])
    )


MODELS = {  # by the start of a file's name
    "Bennett": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": cycles,
    "Eckerle": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss": peaks,
    "Hahn": rational,
    "Kirby": rational,
    "Lanczos": lambda b, x: b[::2] @ exp(-b[1::2, None] * x),
    "MGH09": lambda b, x: b[0] * (x * x + x * b[1]) / (x * x + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman": lambda b, x: b[0] - b[1] * x - atan(b[2] / (x - b[3])) / math.pi,
    "Thurber": rational,
}
Residuals = Callable[[Tensor], Tensor]


def fits(folder: Path) -> Iterator[tuple[str, Residuals, Tensor, Tensor]]:
    """The name, the residuals, the start and the certified answer."""
    for file in sorted(folder.glob("*.dat")):
        lines = file.read_text().splitlines()
        table = torch.from_numpy(np.loadtxt([line.partition("=")[2] for line in lines[40:60] if "=" in line]))
        y, *columns = torch.from_numpy(np.loadtxt(lines[60:])).T
        (model,) = (model for start, model in MODELS.items() if file.stem.startswith(start))
        x, y = (columns, y.log()) if file.stem == "Nelson" else (columns[0], y)
        for start in (0, 1):
            yield f"{file.stem}/{start + 1}", lambda b, f=model, x=x, y=y: f(b, x) - y, table[:, start], table[:, 2]


def by_tally(method: Callable, residuals: Residuals, b: Tensor) -> tuple[Tensor, int]:
    tally = Tally([b], closure_of(lambda: residuals(b).square().sum()), CALLS).run(method)
    return (b.detach() if method in (ssbroyden, levenberg_marquardt) else tally.answer), tally.calls


def levenberg_marquardt(tally: Tally) -> None:
    sdlbfgs.LevenbergMarquardt(tally.weights, max_iter=tally.budget).step(tally)


def by_minimize(residuals: Residuals, b: Tensor) -> tuple[Tensor, int]:
    return b.detach(), sdlbfgs.minimize(lambda _: residuals(b).square().sum(), [b], 1, CALLS).sfo


def by_scipy(residuals: Residuals, b: Tensor) -> tuple[Tensor, int]:
    """MINPACK's Levenberg-Marquardt. Its calls leave out those for the Jacobian."""
    result = scipy.optimize.least_squares(
        lambda x: residuals(torch.from_numpy(x)).numpy(),
        b.detach().numpy(),
        lambda x: torch.func.jacrev(residuals)(torch.from_numpy(x)).numpy(),
        method="lm",
        max_nfev=CALLS,
        **dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15),
    )
    return torch.from_numpy(result.x), result.nfev


METHODS = {
    **{title: partial(by_tally, method) for title, method in CONTENDERS.values()},
    "`minimize`": by_minimize,
    "SciPy's `least_squares`": by_scipy,
    "LevenbergMarquardt": partial(by_tally, levenberg_marquardt),
}


def main() -> None:
    torch.set_num_threads(1)
    if not (problems := list(fits(folder := data_path(None) / "nist"))):
        raise SystemExit(f"Error: put the .dat files of NIST's nonlinear regression sets into {folder}.")
    print(f"| Method | Solved, of {len(problems)} | Median calls | Misses |\n|" + " --- |" * 4)
    for title, method in METHODS.items():
        misses, calls = [], []
        for name, residuals, start, certified in problems:
            answer, spent = method(residuals, start.clone().requires_grad_())
            calls.append(spent)
            if not (answer / certified - 1).abs().max() <= 10.0**-DIGITS:
                misses.append(name)
        named = ", ".join(misses) if len(misses) < 7 else ""
        print(f"| {title} | {len(problems) - len(misses)} | {median(calls):.0f} | {named} |", flush=True)


if __name__ == "__main__":
    main()
