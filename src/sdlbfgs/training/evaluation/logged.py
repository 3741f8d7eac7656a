"""Takes what a module and its callbacks log to `metrics.csv` and to the loggers."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from sdlbfgs.run_folder.columns import OF_HELD_OUT_STEPS, OWN_COLUMNS, Row, logged_name
from sdlbfgs.training.loop import internals
from sdlbfgs.training.loop.course import Course

Send = Callable[..., None]  # a logger's own `log_metrics`


class Logged:
    """Keeps the latest value of each logged name.

    It also stands before each logger, to add `sfo` and to rename what is logged under the name of one of our columns.
    """

    def __init__(self, course: Course, wandb: Any, others: list[Any]) -> None:
        self.loggers = [wandb, *others]
        self.seen_before_training: set[str] = set()
        self._course = course
        self._latest: dict[str, float] = {}
        self._shown: dict[str, Tensor] = {}  # our columns, among the callbacks' metrics
        self._sends: list[Send] = [logger.log_metrics for logger in self.loggers]
        for logger, send in zip(self.loggers, self._sends, strict=True):
            logger.log_metrics = partial(self._pass_on, send)

    def latest(self, trainer: Any) -> dict[str, float]:
        """Returns the columns of the logged values. They are means over the ranks, so all must call it."""
        logged = dict(trainer.logged_metrics)
        # A value that is logged on both step and epoch has its bare name only among the callbacks' metrics.
        for name, value in trainer.callback_metrics.items():
            if f"{name}_step" in logged and logged_name(name) == name:
                logged[name] = value
        self._note(logged | self._held_out(self.of_callbacks(trainer)))
        return dict(sorted(self._mean_over_ranks().items()))

    def of_callbacks(self, trainer: Any) -> dict[str, Any]:
        """Returns the metrics that callbacks can watch, without our own."""
        return {name: value for name, value in trainer.callback_metrics.items() if value is not self._shown.get(name)}

    def show_to_callbacks(self, trainer: Any, row: Row) -> None:
        """Lets callbacks watch our columns, except a held-out one that the module logs, or any in its own recipe."""
        theirs = self.of_callbacks(trainer).keys()
        kept = theirs if self._course.config.is_own else theirs & set(OF_HELD_OUT_STEPS)
        self._shown = {
            name: torch.tensor(row[name], dtype=torch.float64)
            for name in row
            if name in OWN_COLUMNS and name not in kept
        }
        trainer.callback_metrics.update(self._shown)

    def _held_out(self, metrics: Mapping[str, Any]) -> dict[str, Any]:
        """Returns the held-out columns among these. Of several loaders, the first gives a column."""
        names = [(column, name) for column in OF_HELD_OUT_STEPS for name in (f"{column}/dataloader_idx_0", column)]
        return {column: metrics[name] for column, name in names if name in metrics}

    def note_sanity_check(self, trainer: Any) -> None:
        """Takes the first row's values from the validation before training, unless the user has cut that short."""
        self.seen_before_training = {*trainer.callback_metrics, *internals.sanity_check_logs(trainer, "callback")}
        if math.isinf(trainer.num_sanity_val_steps):
            self._note(internals.sanity_check_logs(trainer, "log"))
            self._note(self._held_out(internals.sanity_check_logs(trainer, "callback")))

    def restore(self, latest: dict[str, float]) -> None:
        self._latest = dict(latest)

    def send_row(self, row: Row) -> None:
        """Hands one of our rows to the loggers, under its own names."""
        for send in self._sends:
            send(dict(row), step=row["step"])

    def _pass_on(self, send: Send, metrics: Mapping[str, Any], step: int | None = None) -> None:
        """Receives what Lightning, a callback or the module hands to a logger."""
        self._note({name: value for name, value in metrics.items() if name != "epoch"})  # Lightning adds that to all
        renamed = {logged_name(name): value for name, value in metrics.items()}
        send(renamed | {"sfo": self._course.meter.sfo}, step=step)

    def _mean_over_ranks(self) -> dict[str, float]:
        """Weights each rank's values by its share of a batch, which makes a batch's mean loss that of one process."""
        ranks = self._course.objective.ranks
        gathered = ranks.gather((self._course.batches.own_examples, self._latest))
        means = dict(self._latest)
        for name, own in self._latest.items():
            pairs = [(share, values[name]) for share, values in gathered if share and name in values]
            if any(value != own for _, value in pairs):
                means[name] = sum(share * value for share, value in pairs) / sum(share for share, _ in pairs)
        return means

    def _note(self, metrics: Mapping[str, Any]) -> None:
        """Keeps those of the values that are single numbers."""
        for name, value in metrics.items():
            if isinstance(value, Real) or (isinstance(value, Tensor) and value.numel() == 1):
                self._latest[logged_name(name)] = float(value)
