"""SSBroyden beside SciPy's L-BFGS-B on CUTEst problems, in the Python translation (S2MPJ) that optiprofiler ships.

The problems are chosen by a rule: of those with 2 to 200 variables and no constraints but bounds, in the order of their
names, every fourth without bounds and every third with them. Those that take too long to evaluate are left out, by
the length of their description and the count of its terms.
"""

import argparse
import csv
import json
import math
import warnings
from pathlib import Path
from statistics import geometric_mean

import numpy as np
import torch
from fixed_contenders import CONTENDERS, Tally
from optiprofiler.problem_libs import s2mpj
from optiprofiler.problem_libs.s2mpj.s2mpj_tools import _import_native_problem

ROOT = Path(__file__).resolve().parents[2]
CALLS, MAX_TERMS, MAX_BYTES = 1000, 150, 50_000
TOLERANCE = 1e-7  # solved means within this share of the way from the lowest value found to the start
KINDS = {"u": ("Without bounds", 4), "b": ("With bounds", 3)}
METHODS = ("ssbroyden", "lbfgsb")


def names(kind: str, offset: int) -> list[str]:
    with (Path(s2mpj.__file__).parent / "probinfo_python.csv").open() as table:
        rows = [row for row in csv.DictReader(table) if row["ptype"] == kind and row["isfeasibility"] == "0"]
    return sorted(row["problem_name"] for row in rows if 2 <= int(row["dim"]) <= 200)[offset :: KINDS[kind][1]]


def curve(folder: Path, name: str, method: str) -> list | None:
    file = folder / f"{name}-{method}.json"
    if not file.exists():
        module = _import_native_problem(name)
        problem = getattr(module, name)() if Path(module.__file__).stat().st_size <= MAX_BYTES else None
        if not problem or sum(len(getattr(problem, terms, ())) for terms in ("objgrps", "elftype")) > MAX_TERMS:
            file.write_text("null")
            return None
        lower, upper, start = (
            torch.from_numpy(np.ravel(v).astype(float)) for v in (problem.xlower, problem.xupper, problem.x0)
        )
        x = start.clamp(lower, upper).requires_grad_()

        def closure() -> float:
            value, gradient = problem.fgx(x.detach().numpy().reshape(-1, 1).copy())
            x.grad = torch.from_numpy(np.ravel(gradient).astype(float))
            return float(np.ravel(value)[0])

        bounds = (lower, upper) if lower.isfinite().any() or upper.isfinite().any() else None
        with warnings.catch_warnings(action="ignore"):
            file.write_text(json.dumps(Tally([x], closure, CALLS).run(CONTENDERS[method][1], bounds=bounds).curve))
    return json.loads(file.read_text())


def calls_to_solve(curves: list[list]) -> list[float]:
    start, lowest = curves[0][0][2], min(each[-1][2] for each in curves)
    target = lowest + TOLERANCE * (start - lowest)
    return [next((calls for calls, _, loss in each if loss <= target), math.inf) for each in curves]


def main() -> None:
    parser = argparse.ArgumentParser("scripts/benchmark cutest", description=__doc__)
    parser.add_argument("--offset", type=int, default=0, help="where the count begins; another gives other problems")
    parser.add_argument("--folder", type=Path, default=ROOT / "outputs" / "cutest", help="runs in it are reused")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    arguments.folder.mkdir(parents=True, exist_ok=True)
    rows = []
    for kind, (title, _) in KINDS.items():
        calls = []
        for name in names(kind, arguments.offset):
            if all(curves := [curve(arguments.folder, name, method) for method in METHODS]):
                calls.append(calls_to_solve(curves))
                print(f"{name}: {calls[-1][0]} and {calls[-1][1]} calls", flush=True)
        both = [pair for pair in calls if math.isfinite(sum(pair))]
        solved = " / ".join(str(sum(map(math.isfinite, column))) for column in zip(*calls, strict=True))
        totals = " / ".join(f"{sum(column):,}" for column in zip(*both, strict=True))
        rows.append(f"| {title} | {len(calls)} | {solved} | {totals} | {geometric_mean(a / b for a, b in both):.2f} |")
    print(
        "| Problems | Count | Solved: ours / L-BFGS-B | Calls on those that both solve | Geometric mean of that ratio |"
    )
    print("|" + " --- |" * 5, *rows, sep="\n")


if __name__ == "__main__":
    main()
