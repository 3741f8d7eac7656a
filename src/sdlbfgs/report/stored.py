"""Writes a study's ranked runs as a small table, and ranks later runs among those of such a table.

The table is JSON Lines, with a line for each problem and method. It has no seconds, which would be another machine's.
"""

import json
import math
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from sdlbfgs.errors import UserError
from sdlbfgs.report.contenders import Contender
from sdlbfgs.report.problems import Problem
from sdlbfgs.report.runs import Run
from sdlbfgs.run_folder.configs import INCIDENTAL, fingerprint

RESULTS = "results.jsonl"  # among the files of a report
BESIDE_THE_RUNS = "stored.jsonl"  # a sweep's copy of the table that its runs are ranked among
DIGITS = 7
_OF_THE_PROBLEM = ("dataset.", "model.", "budget.", "callbacks.", "evaluation", "trainer.precision")
_OF_NEITHER = (*INCIDENTAL, "sweep.", "seed", "split_seed", "format_version")


class StoredRun(BaseModel):
    seed: int
    status: str
    sfo: list[int]
    values: list[float | None]  # of the metric, with None where it was not finite


class StoredMethod(BaseModel):
    """Holds one method's ranked runs on one problem."""

    problem: str
    fingerprint: str
    method: str
    trials: int
    command: str  # for the first of the runs
    setting: dict[str, Any]  # the keys of the config that are not the problem's
    runs: list[StoredRun]


def problem_fingerprint(config: dict[str, Any], data_version: str) -> str:
    """Returns a digest of all that two runs must share to be compared: data, split, model, budget and measure."""
    keys = {key: value for key, value in config.items() if key.startswith(_OF_THE_PROBLEM) and key != "dataset.url"}
    split = config.get("seed") if config.get("split_seed") is None else config["split_seed"]
    files = data_version.partition(",")[0] if data_version.startswith("files") else None  # else the keys decide it
    return fingerprint(keys | {"split": split, "metric": config.get("tune.metric"), "files": files})


def read_table(file: Path) -> list[StoredMethod]:
    try:
        return [StoredMethod.model_validate_json(line) for line in file.read_bytes().splitlines() if line.strip()]
    except OSError as error:
        raise UserError(f"Cannot read {file}: {error.strerror}. Name a study's report/results.jsonl.") from error
    except ValidationError as error:
        raise UserError(
            f"{file} is no table of results, or is damaged. Name a study's report/results.jsonl."
        ) from error


def lines_of(problem: Problem, methods: list[Contender], metric: str) -> bytes:
    """Returns the table's lines for one problem of a study."""
    digest = _fingerprint_of(problem)
    lines = [
        StoredMethod(
            problem=problem.runs[0].config.get("sweep.part") or problem.title,
            fingerprint=digest,
            method=method.name,
            trials=method.trial_count,
            command=method.example.result.get("command", ""),
            setting={key: value for key, value in method.example.config.items() if _is_of_a_setting(key)},
            runs=[_stored_run(run, metric) for run in method.runs],
        )
        for method in sorted(methods, key=lambda method: method.name)
        if digest and method.runs and method.is_of_a_study
    ]
    return "".join(json.dumps(line.model_dump(), separators=(",", ":")) + "\n" for line in lines).encode()


def stored_runs(problem: Problem, table: list[StoredMethod]) -> list[Run]:
    """Returns the table's runs on this very problem, except those of a method that has run here."""
    digest = _fingerprint_of(problem)
    example = problem.runs[0]
    common = {key: value for key, value in example.config.items() if not _is_of_a_setting(key)}
    common |= {"tune.stage": "ranked", "tune.searched": []}
    here = {run.own_name for run in problem.runs}
    return [
        Run(
            name="stored results",
            folder=Path(),
            config=common | line.setting | {"seed": run.seed},
            rows=[
                {"sfo": sfo, example.tuned_metric: math.nan if value is None else value}
                for sfo, value in zip(run.sfo, run.values, strict=False)
            ],
            result={"status": run.status, "command": line.command},
            stored_trials=line.trials,
        )
        for line in table
        if line.fingerprint == digest and line.method not in here
        for run in line.runs
    ]


def _fingerprint_of(problem: Problem) -> str | None:
    """Returns the fingerprint that the problem's runs share, or None if they differ or none has read its data."""
    digests = {problem_fingerprint(run.config, run.data_version) for run in problem.runs if run.data_version}
    return digests.pop() if len(digests) == 1 else None


def _is_of_a_setting(key: str) -> bool:
    return not key.startswith((*_OF_THE_PROBLEM, *_OF_NEITHER))


def _stored_run(run: Run, metric: str) -> StoredRun:
    """Returns a run's curve, up to its answer."""
    rows = [row for row in run.rows if row["sfo"] <= run.answer["sfo"]]
    values = (row.get(metric, math.nan) for row in rows)
    rounded = [float(f"{value:.{DIGITS}g}") if math.isfinite(value) else None for value in values]
    return StoredRun(seed=run.seed, status=run.status, sfo=[int(row["sfo"]) for row in rows], values=rounded)
