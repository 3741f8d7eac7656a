"""The files of a run folder: training writes them, and reports read them."""

import csv
import hashlib
import io
import json
import math
import os
import re
import shlex
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import yaml
from filelock import FileLock, Timeout

from sdlbfgs.errors import UserError
from sdlbfgs.spreadsheet import as_text, from_text

FORMAT_VERSION = 4
RUN = "sdlbfgs"  # the key of a checkpoint that has what is not Lightning's
COUNTS = ("step", "sfo", "negative_curvature", "damped")
COLUMNS = (
    "step",
    "sfo",
    "seconds",
    "train_loss",
    "train_sng",
    "test_sng",
    "test_accuracy",
    "negative_curvature",
    "damped",
)
REGRESSION_COLUMNS = ("test_rmse", "test_r2")  # in a regression on a file
HELD_OUT_COLUMNS = ("test_loss", "val_loss", "val_accuracy", "test_error")
OPTIONAL_COLUMNS = REGRESSION_COLUMNS + HELD_OUT_COLUMNS  # follow the others, in the runs that have them
DIAGNOSTIC_COLUMNS = ("step_norm", "gamma")  # which runs before format 4 lack
OWN_COLUMNS = COLUMNS + OPTIONAL_COLUMNS + DIAGNOSTIC_COLUMNS
LOGGED = "logged/"  # goes before a name that the module logs, where that name is already ours
_RESULT_KEYS = (
    "format_version",
    "status",
    "dataset",
    "message",
    "code_version",
    "evaluated_on",
    "pairs",
    "warning",
    "traceback",
    "command",
    "data_version",
)
NO_MATRIX = "The model has no hidden matrix, so AdamW took all the steps."  # ends such a Muon run's message
MAXIMIZED = ("test_accuracy", "val_accuracy", "test_r2")

# Config sections that change no result. Two runs that differ only in these are the same run.
INCIDENTAL = ("checkpoint", "code_dirs", "data_dir", "loggers", "tune", "wandb")

# The keys that say what is to be solved, and for what cost. Runs are ranked together only where these agree.
OF_THE_PROBLEM = ("dataset.", "model.", "evaluation_size", "budget.")

# Keys that earlier formats lack, with their defaults. A run is the same with and without them.
LATER_COMMON_KEYS = {
    "budget.seconds": None,
    "dataset.val_fraction": 0,
    "evaluation_size": None,
    "trainer.gradient_clip_val": None,
    "trainer.gradient_clip_algorithm": None,
    "trainer.accumulate_grad_batches": 1,
}
_OF_ADAM = {"betas": [0.9, 0.999], "eps": 1e-8}
_OF_MUON = {
    "momentum": 0.95,
    "nesterov": True,
    "ns_steps": 5,
    "ns_coefficients": [3.4445, -4.775, 2.0315],
    "adjust_lr_fn": "match_rms_adamw",
}
LATER_KEYS: dict[tuple[str, str], dict[str, Any]] = {
    ("optimizer", "sgd"): {"momentum": 0.0, "dampening": 0.0, "nesterov": False, "weight_decay": 0.0},
    ("optimizer", "adam"): _OF_ADAM | {"weight_decay": 0.0, "amsgrad": False},
    ("optimizer", "adamw"): _OF_ADAM | {"amsgrad": False},
    ("optimizer", "muon"): _OF_MUON | _OF_ADAM,
    ("optimizer", "sdlbfgs"): {"adaptive": False},
    ("optimizer", "sdlbfgs_vr"): {"adaptive": False},
    ("dataset", "file"): {"task": "auto", "keep": []},
}

Row = dict[str, Any]
_SAFE_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)  # the compiled one is ten times as fast


class FolderInUse(UserError):
    """Another process holds the run folder's lock."""


class RunFolder:
    """The paths of a run's files, with their readers and writers."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.config_file = path / "config.yaml"
        self.metrics_file = path / "metrics.csv"
        self.result_file = path / "result.json"
        self.curves_file = path / "curves.png"
        self.checkpoint_file = path / "checkpoints" / "last.ckpt"

    def holds_a_run(self) -> bool:
        return any(file.exists() for file in (self.metrics_file, self.result_file, self.checkpoint_file))

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keeps other processes from the folder. The system releases the lock when this one ends, however it ends."""
        with ExitStack() as held:
            with writing(self.path), suppress(NotImplementedError):  # some network file systems have no locks
                self.path.mkdir(parents=True, exist_ok=True)
                try:
                    held.enter_context(FileLock(self.path / ".lock").acquire(blocking=False))
                except Timeout:
                    raise FolderInUse(f"Another process is training in {self.path}. Wait for it, or stop it.") from None
            yield

    def resume_command(self) -> str:
        return shlex.join([*program_words(), hydra_word("resume", str(self.path))])

    def write_config(self, config: dict[str, Any]) -> None:
        versioned = {"format_version": FORMAT_VERSION, **config}
        _write_text(self.config_file, yaml.safe_dump(versioned, sort_keys=False, allow_unicode=True))

    def read_config(self) -> dict[str, Any]:
        with _reading(self.config_file) as text:
            config = yaml.load(text, _SAFE_LOADER)
            check_version(config.pop("format_version"), self.config_file)
            for (section, name), defaults in LATER_KEYS.items():
                if config.get(section, {}).get("name") == name and "_target_" not in config[section]:
                    config[section] |= {key: value for key, value in defaults.items() if key not in config[section]}
            for key, value in LATER_COMMON_KEYS.items():
                section, _, name = key.rpartition(".")
                (config.get(section, {}) if section else config).setdefault(name, value)
            return config

    def write_rows(self, rows: list[Row]) -> None:
        text = io.StringIO()
        columns = columns_of(rows)
        writer = csv.DictWriter(text, columns, restval="nan", lineterminator="\n")
        writer.writerow({name: as_text(name) for name in columns})
        writer.writerows(rows)
        _write_text(self.metrics_file, text.getvalue())

    def append_row(self, row: Row) -> None:
        with writing(self.metrics_file):
            whole = self.metrics_file.stat().st_size
            try:
                with self.metrics_file.open("a", newline="") as stream:
                    csv.DictWriter(stream, columns_of([row]), lineterminator="\n").writerow(row)
            except OSError:
                os.truncate(self.metrics_file, whole)  # a full disk leaves no half row
                raise

    def read_rows(self) -> list[Row]:
        if not self.metrics_file.exists():
            return []
        with _reading(self.metrics_file) as text:
            return [
                {from_text(name): int(row[name]) if name in COUNTS else float(row[name]) for name in columns_of([row])}
                for row in csv.DictReader(io.StringIO(text))
            ]

    def write_result(self, result: dict[str, Any]) -> None:
        # JSON has no NaN or infinity.
        plain = {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in result.items()}
        _write_text(self.result_file, json.dumps({"format_version": FORMAT_VERSION, **plain}, indent=2) + "\n")

    def write_failure(self, message: str, **details: str) -> None:
        last_rows: list[Row] = []
        with suppress(UserError):
            last_rows = self.read_rows()[-1:]
        self.write_result({"status": "failed", **for_result(next(iter(last_rows), {})), "message": message, **details})

    def read_result(self) -> dict[str, Any]:
        """A run with no result is still going, or was killed."""
        if not self.result_file.exists():
            return {"status": "unfinished"}
        with _reading(self.result_file) as text:
            result = json.loads(text)
            check_version(result.pop("format_version"), self.result_file)
            return {"status": result["status"], **result}


def columns_of(rows: list[Row]) -> tuple[str, ...]:
    """Returns our columns, and after them what the module has logged."""
    names = {name for row in rows for name in row}
    ours = [name for name in OWN_COLUMNS if name in COLUMNS or name in names]
    return (*ours, *sorted(names.difference(OWN_COLUMNS)))


def logged_name(name: str) -> str:
    """Returns the column for a name that the module logs."""
    return LOGGED + name if name in OWN_COLUMNS else name


def result_key(column: str) -> str:
    """Returns a column's key in `result.json`, which has some keys of its own."""
    return LOGGED + column if column in _RESULT_KEYS else column


def for_result(row: Row) -> dict[str, Any]:
    return {result_key(column): value for column, value in row.items()}


def is_maximized(metric: str, mode: str | None) -> bool:
    """Tells whether more is better. `mode` is a config's `tune.mode`, which only a logged metric needs."""
    return metric in MAXIMIZED if metric in OWN_COLUMNS else mode == "max"


def is_of_test_set(metric: str) -> bool:
    return metric.removeprefix(LOGGED).startswith(("test_", "test/"))


def program_words() -> list[str]:
    """How this command was started."""
    return [sys.executable, sys.argv[0]] if Path(sys.argv[0]).name == "train.py" else ["sdlbfgs-train"]


def hydra_word(key: str, text: str) -> str:
    return f"{key}={text if re.fullmatch(r'[A-Za-z0-9_/.+-]+', text) else hydra_quoted(text)}"


def hydra_value(value: Any) -> str:
    """Returns a plain value, a list or a dict as Hydra's command line would take it."""
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{hydra_value(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ",".join(map(hydra_value, value)) + "]"
    if not isinstance(value, str):
        return json.dumps(value)
    is_plain = re.fullmatch(r"[A-Za-z_][A-Za-z0-9_.]*", value)
    is_keyword = value.lower() in ("null", "true", "false", "inf", "nan")
    return value if is_plain and not is_keyword else hydra_quoted(value)


def hydra_quoted(text: str) -> str:
    """A value that Hydra's command line reads back as `text`."""
    escaped = re.sub(r'(\\*)("|$)', lambda match: 2 * match[1] + ('\\"' if match[2] else ""), text)
    return '"' + escaped.replace("${", "\\${") + '"'


def check_version(version: int, file: Path) -> None:
    if version > FORMAT_VERSION:
        raise UserError(f"{file} has format version {version}, from a newer sdlbfgs. Upgrade sdlbfgs to open it.")


@contextmanager
def replacing(file: Path) -> Iterator[IO[bytes]]:
    """Writes a file whole or not at all, whenever the process dies and however full the disk is."""
    partial = file.with_name(f".{file.name}.partial")
    try:
        with writing(file):
            file.parent.mkdir(parents=True, exist_ok=True)
            with partial.open("wb") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            partial.replace(file)
    finally:
        with suppress(OSError):
            partial.unlink()


@contextmanager
def writing(file: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise UserError(f"Cannot write {file}: {error.strerror}. Free some space, or use another folder.") from error


def _write_text(file: Path, text: str) -> None:
    with replacing(file) as stream:
        stream.write(text.encode())


@contextmanager
def _reading(file: Path) -> Iterator[str]:
    try:
        yield file.read_text(encoding="utf-8-sig")
    except OSError as error:
        raise UserError(f"Cannot read {file}: {error.strerror}. Name a run folder that sdlbfgs wrote.") from error
    except (ValueError, KeyError, TypeError, AttributeError, yaml.YAMLError) as error:
        raise UserError(f"{file} is damaged, or not from sdlbfgs. Restore it from a copy.") from error


def flatten(config: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """A nested config under dotted keys, as they are typed on the command line."""
    flat = {}
    for key, value in config.items():
        flat.update(flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value})
    return flat


def fingerprint(config: dict[str, Any]) -> str:
    """Equal for configs that describe the same run."""
    flat = {key: value for key, value in flatten(config).items() if (key, value) not in LATER_COMMON_KEYS.items()}
    for (section, name), defaults in LATER_KEYS.items():
        for key, value in flatten(defaults, f"{section}.").items():
            if flat.get(f"{section}.name") == name and f"{section}._target_" not in flat and flat.get(key) == value:
                del flat[key]
    essential = {
        key: int(value) if isinstance(value, float) and value.is_integer() else value  # lr=1 is lr=1.0
        for key, value in flat.items()
        if key.partition(".")[0] not in INCIDENTAL
    }
    return hashlib.sha256(json.dumps(essential, sort_keys=True).encode()).hexdigest()[:10]
