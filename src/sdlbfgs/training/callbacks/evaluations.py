"""Makes the rows of `metrics.csv`. Each is one validation of Lightning's, with what the module has logged."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from pytorch_lightning.utilities.seed import isolate_rng

from sdlbfgs.errors import UserError
from sdlbfgs.optim.core.side_effects import RandomState
from sdlbfgs.run_folder.columns import OWN_COLUMNS, Row
from sdlbfgs.training.callbacks.between_steps import RunCallback
from sdlbfgs.training.loop import internals
from sdlbfgs.training.loop.course import Course
from sdlbfgs.training.loop.evaluation import check_model, evaluate
from sdlbfgs.training.loop.loader import StepLoader
from sdlbfgs.training.loop.logged import Logged
from sdlbfgs.training.loop.watched import check_watched_before_training, check_watched_now
from sdlbfgs.training.methods.base import Diverged
from sdlbfgs.training.storage.writer import Writer


class Evaluations(RunCallback):
    """Has Lightning validate at even shares of the budget and at the end, and measures our columns then."""

    def __init__(self, course: Course, loader: StepLoader, logged: Logged) -> None:
        self.rows: list[Row] = []
        self.is_open = False  # whether the last row still waits for what is logged at the end of its step or epoch
        self.writer: Writer | None = None  # only the first rank has one
        self._course = course
        self._loader = loader
        self._logged = logged
        self._due_at = 0.0  # the share of the budget at which the next row is due
        self._has_final_row = False

    def on_fit_start(self, trainer: Any, module: Any) -> None:
        internals.wrap_validation(trainer, lambda: self._apart_from_training(trainer))

    def start(self, trainer: Any) -> None:
        """Makes the first row, unless the run goes on. It comes after the hooks that prepare the first step."""
        course = self._course
        if not self.rows:
            self.record(trainer)
            is_lazy = course.problem.description["lazy"]
            if is_lazy and not math.isfinite(self.rows[0]["train_loss"]) and course.has_loss:
                raise UserError("The objective is not finite at the start. Check the data for NaN, and the loss.")
            check_watched_before_training(trainer, course, self.rows[0], self._logged)
        self._show_to_callbacks(trainer)
        self._schedule()

    def check_model(self, trainer: Any) -> None:
        with _as_validation(trainer):
            check_model(self._course)

    def record(self, trainer: Any) -> None:
        """Adds a row for the present weights, in place of the last row if nothing was spent since."""
        with _as_validation(trainer), self._course.showing_answer():
            row = evaluate(self._course)
        if self._is_up_to_date():
            self.rows.pop()
        self.rows.append(row)
        self.is_open = True

    def add_logged(self, trainer: Any) -> None:
        """Adds the latest logged values to the last row."""
        self.rows[-1] = self.rows[-1] | self._logged.latest(trainer)
        self.is_open = False

    def write_last_row(self) -> None:
        if self.writer:
            self.writer.write_last_row(self.rows)

    def on_between_steps(self, trainer: Any) -> None:
        if self.is_open:
            self.add_logged(trainer)
            self.write_last_row()
        if self.writer:
            self.writer.show_progress()

    def on_train_batch_end(self, trainer: Any, module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        is_due = self._loader.ends_step(batch_idx) and self._due_at <= self._course.meter.fraction() < 1
        internals.validate_after_this_batch(trainer, is_due)

    def on_validation_epoch_end(self, trainer: Any, module: Any) -> None:
        if trainer.sanity_checking:
            return
        self.record(trainer)
        self._show_to_callbacks(trainer)
        self._schedule()
        self._has_final_row = trainer.should_stop
        course = self._course
        may_recover = course.method.recovers and not trainer.should_stop
        if course.has_loss and not math.isfinite(self.rows[-1]["train_loss"]) and not may_recover:
            raise Diverged

    def on_validation_end(self, trainer: Any, module: Any) -> None:
        if trainer.sanity_checking:
            self._logged.note_sanity_check(trainer)
        else:
            check_watched_now(trainer)

    def on_test_end(self, trainer: Any, module: Any) -> None:
        self.add_logged(trainer)

    def on_train_end(self, trainer: Any, module: Any) -> None:
        """Validates once more if the training was stopped at a point where Lightning does not.

        That must be now, since Lightning next moves the module off its device.
        """
        course = self._course
        may_have_changed = course.was_cut or course.has_random_output  # the weights, with no step or call counted
        is_final = self._has_final_row or not may_have_changed
        if not (is_final and self._is_up_to_date()):
            internals.validate_after_training(trainer)
        self.add_logged(trainer)

    def _is_up_to_date(self) -> bool:
        """Tells whether nothing has been spent since the last row."""
        meter = self._course.meter
        return bool(self.rows) and (self.rows[-1]["step"], self.rows[-1]["sfo"]) == (meter.step, meter.sfo)

    def _schedule(self) -> None:
        """Makes the next row due at the next even share of the budget."""
        count = self._course.config.evaluations
        shares_spent = math.floor(self._course.meter.fraction() * count + 1e-9)  # rounding must not lose a share
        self._due_at = (shares_spent + 1) / count

    def _show_to_callbacks(self, trainer: Any) -> None:
        """Lets callbacks watch our columns. Lightning lays over them what this validation logs under the same name."""
        row = self.rows[-1]
        trainer.callback_metrics.update(
            {name: torch.tensor(row[name], dtype=torch.float64) for name in row if name in OWN_COLUMNS}
        )

    @contextmanager
    def _apart_from_training(self, trainer: Any) -> Iterator[None]:
        """Shows the run's answer to a validation, which takes no random number from training."""
        course = self._course
        course.wait_for_device()
        course.settle()
        if trainer.should_stop:
            course.finish()
        random_state = RandomState(course.module.device)
        with isolate_rng(include_cuda=False), course.showing_answer():
            yield
        random_state.restore()


@contextmanager
def _as_validation(trainer: Any) -> Iterator[None]:
    """Tells the user's hooks that this is no training, so that those which augment a batch leave it as it is."""
    stage = trainer.state.stage
    trainer.validating = True
    try:
        yield
    finally:
        trainer.state.stage = stage
