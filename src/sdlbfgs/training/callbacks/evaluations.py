"""Makes the rows of `metrics.csv`. Each is one validation of Lightning's, with what the module has logged."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from pytorch_lightning.utilities.seed import isolate_rng

from sdlbfgs.data.dataset import Examples
from sdlbfgs.errors import UserError
from sdlbfgs.optim.core.side_effects import RandomState
from sdlbfgs.run_folder.columns import Row, answer_place
from sdlbfgs.training.callbacks.writer import Writer
from sdlbfgs.training.evaluation.evaluator import evaluate
from sdlbfgs.training.evaluation.held_out_steps import HeldOutSteps
from sdlbfgs.training.evaluation.logged import Logged
from sdlbfgs.training.evaluation.watched import check_watched_before_training, check_watched_now
from sdlbfgs.training.loop import internals
from sdlbfgs.training.loop.bad_steps import has_finite_weights
from sdlbfgs.training.loop.between_steps import RunCallback
from sdlbfgs.training.loop.course import Course
from sdlbfgs.training.methods.base import Diverged


class Evaluations(RunCallback):
    """Measures our columns when Lightning validates, which it does at even shares of the budget or by the epoch."""

    def __init__(self, course: Course, logged: Logged) -> None:
        self.rows: list[Row] = []
        self.is_open = False  # whether the last row still waits for what is logged at the end of its step or epoch
        self.writer: Writer | None = None  # only the first rank has one
        self.best_step: int | None = None  # if the run's answer is its best evaluation
        self._course = course
        self._held_out = HeldOutSteps(course.module, course.problem.stepped_parts)
        self._logged = logged
        self._due_at = 0.0  # the share of the budget at which the next row is due
        self._has_final_row = False
        self._logged_before_test: dict[str, float] = {}

    def on_fit_start(self, trainer: Any, module: Any) -> None:
        internals.wrap_validation(trainer, lambda: self._apart_from_training(trainer))
        self._held_out.watch(trainer.strategy)

    def start(self, trainer: Any) -> None:
        """Makes the first row, unless the run goes on. It comes after the hooks that prepare the first step."""
        course = self._course
        if not self.rows:
            self.record()
            is_checked = isinstance(course.problem.dataset.train, Examples) or course.config.is_own
            if not is_checked and not math.isfinite(self.rows[0]["train_loss"]) and course.has_loss:
                raise UserError("The objective is not finite at the start. Check the data for NaN, and the loss.")
            check_watched_before_training(trainer, course, self.rows[0], self._logged)
        if course.blow_up:
            course.blow_up.start_at(self.rows[0]["train_loss"])
        self._logged.show_to_callbacks(trainer, self.rows[-1])
        self._schedule()

    def record(self, is_whole: bool = True) -> None:
        """Adds a row for the present weights, in place of the last row if nothing was spent since."""
        with self._course.showing_answer():
            row = evaluate(self._course, is_whole) | self._held_out.columns()
        if self._is_up_to_date():
            earlier = self.rows.pop()
            row |= {name: value for name, value in earlier.items() if name not in row or math.isnan(row[name])}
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
        course = self._course
        if course.config.evaluations != "epoch":
            is_due = course.batches.ends_step(batch_idx) and self._due_at <= course.meter.fraction() < 1
            internals.validate_after_this_batch(trainer, is_due)

    def on_validation_epoch_end(self, trainer: Any, module: Any) -> None:
        self._held_out.end("val", self._course.objective.ranks)
        if not trainer.sanity_checking:
            self._add_row(trainer)

    def on_train_epoch_end(self, trainer: Any, module: Any) -> None:
        """Makes an epoch's row in a stock trainer's run that has nothing to validate."""
        course = self._course
        if not trainer.enable_validation:
            course.wait_for_device()
            self._add_row(trainer)

    def _add_row(self, trainer: Any) -> None:
        config = self._course.config
        tunes_by_validation = config.tune.stage == "trial" and config.tune.metric.startswith("val_")
        needs_only_validation = config.is_as_stock or (tunes_by_validation and not trainer.should_stop)
        self.record(is_whole=config.keeps_best or not needs_only_validation)
        self._logged.show_to_callbacks(trainer, self.rows[-1])
        self._schedule()
        self._has_final_row = trainer.should_stop
        self._refuse_divergence(is_final=trainer.should_stop)

    def _refuse_divergence(self, is_final: bool) -> None:
        """Ends a run whose objective is not finite, unless the method or the next batches may yet mend that."""
        course = self._course
        may_recover = not is_final and (course.method.recovers or course.module.automatic_optimization)
        if math.isfinite(self.rows[-1]["train_loss"]) and not course.config.is_own:
            return
        is_lost = course.has_loss and not math.isfinite(self.rows[-1]["train_loss"]) and not may_recover
        if is_lost or not (course.method.recovers or has_finite_weights(course.module)):
            raise Diverged

    def on_validation_end(self, trainer: Any, module: Any) -> None:
        if trainer.sanity_checking:
            self._logged.note_sanity_check(trainer)
        elif not self._course.config.is_as_stock:
            check_watched_now(trainer)

    def on_test_start(self, trainer: Any, module: Any) -> None:
        self._logged_before_test = self._logged.latest(trainer)

    def on_test_end(self, trainer: Any, module: Any) -> None:
        """Adds what the test has measured and logged to the row of the weights that it saw."""
        self._held_out.end("test", self._course.objective.ranks)
        row = self.rows[answer_place(self.rows, self.best_step)]
        row |= {name: value for name, value in self._held_out.columns().items() if name.startswith("test")}
        before = self._logged_before_test
        row |= {
            name: value for name, value in self._logged.latest(trainer).items() if repr(before.get(name)) != repr(value)
        }

    def on_train_end(self, trainer: Any, module: Any) -> None:
        """Makes the last row now, since Lightning next moves the module off its device."""
        course = self._course
        may_have_changed = course.was_cut or course.has_random_output  # the weights, with no step or call counted
        is_final = self._has_final_row or not may_have_changed
        if course.config.is_as_stock:  # a further validation would not be a stock trainer's
            course.wait_for_device()
            self.record()
            self._refuse_divergence(is_final=True)
        elif not (is_final and self._is_up_to_date()):
            trainer.should_stop = True
            internals.validate_after_training(trainer)
        self.add_logged(trainer)

    def _is_up_to_date(self) -> bool:
        """Tells whether nothing has been spent since the last row."""
        meter = self._course.meter
        return bool(self.rows) and (self.rows[-1]["step"], self.rows[-1]["sfo"]) == (meter.step, meter.sfo)

    def _schedule(self) -> None:
        """Makes the next row due at the next even share of the budget."""
        count = self._course.config.evaluations
        if count == "epoch":
            return
        shares_spent = math.floor(self._course.meter.fraction() * count + 1e-9)  # rounding must not lose a share
        self._due_at = (shares_spent + 1) / count

    @contextmanager
    def _apart_from_training(self, trainer: Any) -> Iterator[None]:
        """Shows the run's answer to a validation."""
        course = self._course
        course.wait_for_device()
        course.settle()
        if trainer.should_stop:
            course.finish()
        course.training_modes = {each: each.training for each in course.module.modules()}
        try:
            with course.showing_answer(), self._without_trace(trainer):
                yield
        finally:
            course.training_modes = None

    def _without_trace(self, trainer: Any) -> Any:
        """Returns a context that undoes what a stock trainer would not have done."""
        course = self._course
        if trainer.sanity_checking and course.objective.keeper and not course.config.is_as_stock:
            return course.objective.keeper.apart()
        return nullcontext() if course.config.evaluations == "epoch" else _own_random_numbers(course)


@contextmanager
def _own_random_numbers(course: Course) -> Iterator[None]:
    random_state = RandomState(course.module.device)
    with isolate_rng(include_cuda=False):
        yield
    random_state.restore()
