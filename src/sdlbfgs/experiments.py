"""Trains, makes studies and reads their results, from Python. The words are those of the command line."""

import json
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property, partial
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from sdlbfgs import given
from sdlbfgs.command_line import hydra_word
from sdlbfgs.errors import UserError
from sdlbfgs.report import page, ranking_figure
from sdlbfgs.report.contents import Choice, Contents, read_contents
from sdlbfgs.report.panels import Palette
from sdlbfgs.run_folder.columns import COLUMNS
from sdlbfgs.run_folder.folder import RunFolder
from sdlbfgs.spreadsheet import from_text
from sdlbfgs.training.launch.command import execute
from sdlbfgs.training.launch.ranks import as_a_guest

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["Run", "Study", "load", "study", "train"]
Folder = str | os.PathLike[str]
Target = Callable[..., Any] | str
# For the digest of an object's code after a call, the digest that it had before. So what the runs themselves have done
# to a list or a cache of the caller's is no change.
_DIGESTS_BEFORE: dict[str, str] = {}


class Run:
    """Holds the results of one run.

    Attributes:
        folder: The run folder.
        result: Its `result.json`, as a dict.
        metrics: Its `metrics.csv`, as a DataFrame with a row for each evaluation.
        config: Its `config.yaml`, as a dict.
    """

    def __init__(self, folder: Path) -> None:
        files = RunFolder(folder)
        self.folder = folder
        self.config: dict[str, Any] = files.read_config()
        self.result: dict[str, Any] = files.read_result()
        if files.result_file.exists():
            self.result = json.loads(files.result_file.read_bytes())  # with its format's version
        rows = files.read_rows()
        self.metrics: pd.DataFrame = pd.DataFrame(rows, columns=None if rows else list(COLUMNS))

    def __repr__(self) -> str:
        return f"<Run in {self.folder}: {self.result['status']}>"


class Study:
    """Holds the results of a study, or of any other sweep.

    Attributes:
        folder: The folder that holds its runs and its report.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._contents: Contents = read_contents(folder, Choice())

    @cached_property
    def runs(self) -> pd.DataFrame:
        """A row for each run, as in `runs.csv`: its `method`, `seed` and `stage`, its metrics and its searched keys."""
        return _frame(page.runs_csv(self._contents))

    @cached_property
    def summary(self) -> pd.DataFrame:
        """A row for each problem and method, as in `summary.csv`."""
        return _frame(page.summary_csv(self._contents))

    def figure(self, metric: str | None = None, against: str = "sfo") -> "Figure":
        """Draws each method's curve at its best setting, in one panel for each problem.

        Args:
            metric: A column of `metrics.csv`. The default is the one by which the methods are ranked.
            against: The horizontal axis, which is `"sfo"`, `"step"` or `"seconds"`.

        Returns:
            A Matplotlib figure, which you may edit and save.
        """
        contents = self._contents
        return ranking_figure.curves_figure(contents.rankings, metric, against, Palette(contents.all_methods))

    def report(
        self,
        metric: str | None = None,
        *,
        mode: str | None = None,
        methods: Iterable[str] = (),
        title: str | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> Path:
        """Writes the report anew, as `sdlbfgs-report` does with these options, and returns the path of its page."""
        return page.build_report(self.folder, Choice(tuple(methods), metric, mode, title, dict(labels or {})))

    def __repr__(self) -> str:
        return f"<Study in {self.folder}: {len(self._contents.runs)} runs>"


def train(*words: str, model: Target | None = None, dataset: Target | None = None, folder: Folder | None = None) -> Run:
    """Makes one run, as `sdlbfgs-train` does.

    Args:
        *words: The command's overrides, such as `"optimizer=own"`.
        model: A class or a function that gives the module, as `model._target_` would name it.
        dataset: The same for `dataset._target_`. Both may be defined in a notebook, or inside a function.
        folder: The run folder. The default is a new one under `outputs/`.

    Returns:
        The run, with its `result` and its `metrics`.

    Raises:
        UserError: If the words cannot work, or if the run diverges.

    Examples:
        >>> from sdlbfgs import experiments
        >>> run = experiments.train("optimizer=sgd", "budget.passes=1", folder="outputs/one")  # doctest: +ELLIPSIS
        Finished after 200 steps, 20,000 SFO calls ...
        >>> run.result["status"], int(run.metrics["sfo"].max())
        ('finished', 20000)
    """
    if "-m" in words or "--multirun" in words:
        raise UserError("train makes one run. For a sweep, call experiments.study.")
    return Run(_execute([*words, *_folder_words("hydra.run.dir", folder)], model, dataset))


def study(
    *words: str, model: Target | None = None, dataset: Target | None = None, folder: Folder | None = None
) -> Study:
    """Makes a study, as `sdlbfgs-train -m sweep=study` does. A repeated call goes on where the last one stopped.

    Args:
        *words: The command's overrides, such as `"optimizer=own,sdlbfgs_vr"`. With another `sweep=`, or with
            `hydra/sweeper=optuna`, it makes that sweep, and with `-m` just the runs that the words list.
        model: A class or a function that gives the module, as `model._target_` would name it.
        dataset: The same for `dataset._target_`. Both may be defined in a notebook, or inside a function.
        folder: The folder for the runs and the report. The default is named after the words, under `outputs/`.

    Returns:
        The study, with its `runs`, its `summary` and its `figure`.

    Raises:
        UserError: If the words cannot work, or if a run that is to be ranked fails.
    """
    names_its_kind = any(re.match(r"\+*sweep=|hydra/sweeper=|-m$|--multirun$", str(word)) for word in words)
    kind = [] if names_its_kind else ["sweep=study"]
    others = [word for word in words if word not in ("-m", "--multirun")]
    return Study(_execute(["-m", *others, *kind, *_folder_words("hydra.sweep.dir", folder)], model, dataset))


def load(folder: Folder) -> Run | Study:
    """Reads a run folder as a `Run`, and a folder that holds runs as a `Study`.

    Raises:
        UserError: If there is no run at that path, or if the run is damaged.
    """
    path = Path(folder).expanduser().absolute()
    return Run(path) if RunFolder(path).holds_a_run() else Study(path)


def _folder_words(key: str, folder: Folder | None) -> list[str]:
    return [] if folder is None else [hydra_word(key, str(Path(folder).expanduser()))]


def _execute(words: list[str], model: Target | None, dataset: Target | None) -> Path:
    """Runs the command with these targets, and raises an error wherever it would exit."""
    for word in words:
        if not isinstance(word, str):
            raise UserError(f"{word!r} is no override. Pass each as a string of its own, such as 'budget.passes=3'.")
    with (
        _words_for("model", model, words) as of_model,
        _words_for("dataset", dataset, words) as of_dataset,
        as_a_guest(),
    ):
        try:
            folder = execute(_overrides_last([*of_dataset, *of_model, *words]))
        except SystemExit as error:  # of argparse, of a second Ctrl-C, or of the user's own code
            raise UserError(f"The command exited: {error.code}") from None
    if folder is None:
        raise UserError("These words make no run of this package. Leave out --cfg, --info or the other sweeper.")
    return folder.absolute()


def _overrides_last(words: list[str]) -> list[str]:
    """Moves the options to the front, since argparse takes only overrides that stand together."""
    is_value = [False, *(word in ("--config-dir", "-cd") for word in words)]
    options = [place for place, word in enumerate(words) if word.startswith("-") or is_value[place]]
    return [words[place] for place in options] + [word for place, word in enumerate(words) if place not in options]


@contextmanager
def _words_for(key: str, target: Any, words: list[str]) -> Iterator[list[str]]:
    """Yields the overrides that name a target. One that cannot be imported gets its name in `given`."""
    if target is None:
        yield []
        return
    from torch.nn import Module

    from sdlbfgs.training.storage.live_code import LiveCode, importable_name

    if isinstance(target, Module) or not (callable(target) or isinstance(target, str)):
        raise UserError(
            f"{key}= got a {type(target).__name__} that is already built, but each run builds its own. Pass its class, "
            f"or a function that gives it, as in {key}=lambda: ..."
        )
    group = [] if any(word.startswith(f"{key}=") for word in words) else [f"{key}=custom"]
    if name := target if isinstance(target, str) else importable_name(target):
        yield [*group, f"++{key}._target_={name}"]
        return
    own_name = getattr(target.func if isinstance(target, partial) else target, "__name__", type(target).__name__)
    name = f"{given.__name__}.{key}_{re.sub('[^A-Za-z0-9_]', '', own_name)}"
    code = LiveCode(target)
    digest = _DIGESTS_BEFORE.get(code.digest, code.digest)
    given.OBJECTS[name] = given.Given(target, digest, sorted(code.modules))
    try:
        yield [*group, f"++{key}._target_={name}"]
    finally:
        _DIGESTS_BEFORE[LiveCode(target).digest] = digest


def _frame(csv: bytes) -> pd.DataFrame:
    """Reads one of the report's tables, without the apostrophes that keep a spreadsheet from running its texts."""
    frame = pd.read_csv(BytesIO(csv)).rename(columns=from_text)
    for name in frame.select_dtypes(exclude=["number", "bool"]):
        frame[name] = frame[name].map(lambda cell: from_text(cell) if isinstance(cell, str) else cell)
    return frame
