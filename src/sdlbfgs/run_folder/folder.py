"""Reads and writes the files of one run folder."""

import csv
import io
import json
import math
import os
import shlex
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from sdlbfgs.command_line import hydra_word, program_words
from sdlbfgs.errors import UserError
from sdlbfgs.run_folder.columns import COUNTS, Row, columns_of, for_result
from sdlbfgs.run_folder.configs import add_later_defaults
from sdlbfgs.run_folder.writing import replacing, writing
from sdlbfgs.spreadsheet import as_text, from_text

FORMAT_VERSION = 5
RUN = "sdlbfgs"  # the key under which a checkpoint has the run's own state, beside Lightning's
OUTDATED = "outdated"  # in a sweep's folder, it holds the runs whose code or data has changed since
SET_ASIDE_MARK = "README.txt"  # which tells that folder from one of the user's
NO_MATRIX = "The model has no hidden matrix, so AdamW took all the steps."  # ends such a Muon run's message
_SAFE_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)  # the compiled one is ten times as fast


class FolderInUse(UserError):
    """Another process holds the run folder's lock."""


class RunFolder:
    """Knows the paths of a run's files, and reads and writes them."""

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
        """Returns the shell command that goes on with this run."""
        return shlex.join([*program_words(), hydra_word("resume", str(self.path))])

    def write_config(self, config: dict[str, Any]) -> None:
        versioned = {"format_version": FORMAT_VERSION, **config}
        _write_text(self.config_file, yaml.safe_dump(versioned, sort_keys=False, allow_unicode=True))

    def read_config(self) -> dict[str, Any]:
        """Returns the config, with defaults for the keys that its format lacks."""
        with _reading(self.config_file) as text:
            config = yaml.load(text, _SAFE_LOADER)
            check_version(config.pop("format_version"), self.config_file)
            add_later_defaults(config)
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
            size_before = self.metrics_file.stat().st_size
            try:
                with self.metrics_file.open("a", newline="") as stream:
                    csv.DictWriter(stream, columns_of([row]), lineterminator="\n").writerow(row)
            except OSError:
                os.truncate(self.metrics_file, size_before)  # a full disk leaves no half row
                raise

    def read_rows(self) -> list[Row]:
        if not self.metrics_file.exists():
            return []
        with _reading(self.metrics_file) as text:
            return [_parse_row(cells) for cells in csv.DictReader(io.StringIO(text))]

    def write_result(self, result: dict[str, Any]) -> None:
        contents = {"format_version": FORMAT_VERSION} | {key: _for_json(value) for key, value in result.items()}
        _write_text(self.result_file, json.dumps(contents, indent=2) + "\n")

    def write_failure(self, message: str, **details: str) -> None:
        """Writes the result of a run that failed, with its last row if that can be read."""
        rows: list[Row] = []
        with suppress(UserError):
            rows = self.read_rows()
        last_row = rows[-1] if rows else {}
        self.write_result({"status": "failed", **for_result(last_row), "message": message, **details})

    def read_result(self) -> dict[str, Any]:
        """Returns the result. A run that is still going, or was killed, has only the status "unfinished"."""
        if not self.result_file.exists():
            return {"status": "unfinished"}
        with _reading(self.result_file) as text:
            result = json.loads(text)
            check_version(result.pop("format_version"), self.result_file)
            return {"status": result["status"], **result}  # a result with no status counts as damaged


def run_folders(root: Path) -> list[RunFolder]:
    """Returns the folders under `root` that hold a run, without those that a sweep has set aside."""
    found = []
    for name, subfolders, files in os.walk(root):
        is_run = bool({"metrics.csv", "result.json"}.intersection(files))
        if is_run:
            found.append(Path(name))
        is_set_aside = (Path(name) / OUTDATED / SET_ASIDE_MARK).exists()
        subfolders[:] = [each for each in subfolders if each != "wandb" or not is_run]
        if is_set_aside:
            subfolders.remove(OUTDATED)
    return list(map(RunFolder, sorted(found)))


def check_version(version: int, file: Path) -> None:
    """Refuses a file whose format is newer than this release knows."""
    if version > FORMAT_VERSION:
        raise UserError(f"{file} has format version {version}, from a newer sdlbfgs. Upgrade sdlbfgs to open it.")


def _parse_row(cells: dict[str, str]) -> Row:
    row: Row = {}
    for name in columns_of([cells]):
        row[from_text(name)] = int(cells[name]) if name in COUNTS else float(cells[name])
    return row


def _for_json(value: Any) -> Any:
    """Returns None in place of NaN or infinity, which JSON lacks."""
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _write_text(file: Path, text: str) -> None:
    with replacing(file) as stream:
        stream.write(text.encode())


@contextmanager
def _reading(file: Path) -> Iterator[str]:
    """Yields a file's text. An error in reading it, or in parsing it within the block, becomes a `UserError`."""
    try:
        yield file.read_text(encoding="utf-8-sig")
    except OSError as error:
        raise UserError(f"Cannot read {file}: {error.strerror}. Name a run folder that sdlbfgs wrote.") from error
    except (ValueError, KeyError, TypeError, AttributeError, yaml.YAMLError) as error:
        raise UserError(f"{file} is damaged, or not from sdlbfgs. Restore it from a copy.") from error
