"""Finds the held-out columns in the user's own `validation_step` and `test_step`, which alone see those rows."""

import inspect
import math
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor

from sdlbfgs.data.passes import examples_in
from sdlbfgs.lightning.examples import Piece
from sdlbfgs.lightning.process_group import ProcessGroup
from sdlbfgs.lightning.quiet import Quiet
from sdlbfgs.models.custom import copied, loss_in
from sdlbfgs.run_folder.columns import Row
from sdlbfgs.training.evaluation.sums import Sums
from sdlbfgs.training.loop.class_losses import ClassLosses


class HeldOutSteps:
    """Watches the steps that Lightning runs. A value that they log under a column's name goes before what it sees."""

    def __init__(self, module: Any, parts: Iterable[str]) -> None:
        self._module = module
        self._sums = {part: Sums() for part in parts}
        self._columns: Row = {}

    def watch(self, strategy: Any) -> None:
        for part, name in {"val": "validation_step", "test": "test_step"}.items():
            if part in self._sums:
                setattr(strategy, name, partial(self._run_step, part, getattr(strategy, name)))

    def end(self, part: str, ranks: ProcessGroup) -> None:
        """Turns what has been seen since the last call into the part's columns."""
        if part in self._sums:
            sums = self._sums[part].over_ranks(ranks)
            self._sums[part] = Sums()
            self._columns |= {f"{part}_loss": sums.mean_loss, f"{part}_accuracy": sums.accuracy}

    def columns(self) -> Row:
        return dict(self._columns)

    def _run_step(self, part: str, step: Callable[..., Any], batch: Any, *indices: int) -> Any:
        is_first_loader = not any(indices[1:])
        if not is_first_loader:
            return step(batch, *indices)
        size = examples_in(batch)
        result, loss, watch = _watched(self._module, partial(step, batch, *indices))
        self._sums[part].add(self._module, Piece(None, size, size), loss, watch)
        return result


def by_validation_step(module: Any, pieces: Iterable[Piece], quiet: Quiet, ranks: ProcessGroup) -> tuple[float, float]:
    """Returns the loss and the accuracy of test rows, for a module that has a `validation_step` and no `test_step`."""
    count = len(inspect.signature(module.validation_step).parameters)
    sums = Sums()
    logged_accuracy = 0.0
    for index, piece in enumerate(pieces):
        quiet.values.clear()
        with torch.no_grad(), module.trainer.precision_plugin.val_step_context():
            arguments = (copied(piece.batch), index, 0)[:count]
            _, loss, watch = _watched(module, partial(module.validation_step, *arguments))
        sums.add(module, piece, _number(quiet.values.get("val_loss"), otherwise=loss), watch)
        logged_accuracy += piece.size * _number(quiet.values.get("val_accuracy"), otherwise=math.nan)
    sums = sums.over_ranks(ranks)
    accuracy = sum(ranks.gather(logged_accuracy)) / (sums.count or math.nan)
    return sums.mean_loss, sums.accuracy if math.isnan(accuracy) else accuracy


def _watched(module: Any, step: Callable[[], Any]) -> tuple[Any, float, ClassLosses]:
    """Runs a step. Returns its result, its loss or NaN, and what it has handed to torch's losses."""
    watch = ClassLosses()
    with nullcontext() if module._compiler_ctx else watch:  # the compiler would take the watch into its graph
        result = step()
    returned = loss_in(result) if isinstance(result, dict) else None
    return result, _number(returned, otherwise=_number(watch.only_loss(), math.nan)), watch


def _number(value: Any, otherwise: float) -> float:
    is_number = isinstance(value, float | int) or (isinstance(value, Tensor) and value.numel() == 1)
    return float(value) if is_number else otherwise
