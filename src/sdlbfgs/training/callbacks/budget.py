"""Counts the steps, and stops the trainer when the budget is spent."""

import math
from typing import Any

from sdlbfgs.errors import UserError
from sdlbfgs.training.loop import internals
from sdlbfgs.training.loop.between_steps import RunCallback
from sdlbfgs.training.loop.course import Course

# A run is refused after an epoch of steps in a row with no gradient. That number of steps is kept within these bounds.
LEAST_PATIENCE = 10
MOST_PATIENCE = 1000


class BudgetKeeper(RunCallback):
    """Begins and ends each step, stops the trainer at the budget's end, and hands over from the warm start."""

    def __init__(self, course: Course) -> None:
        self._course = course
        self._method: Any = None  # that the trainer has
        self._sfo_before = -1  # the count before the last step
        self._idle_steps = 0
        self._has_begun = False

    def setup(self, trainer: Any, module: Any, stage: str) -> None:
        """Gives the module's `setup` a first guess of the run's length, at one gradient a step."""
        if stage != "fit":
            return
        course = self._course
        max_sfo = course.meter.max_sfo
        steps = self._planned_steps(None if max_sfo is None else max_sfo // course.step_examples)
        show_limits(trainer, steps, math.ceil(steps / course.steps_an_epoch) if course.steps_an_epoch else 0)

    def start(self, trainer: Any) -> None:
        """Makes the trainer ready for the present method, once that has any state from a checkpoint."""
        course = self._course
        meter = course.meter
        course.main.prepare()
        self._hand_over(trainer)
        if not course.problem.dataset.loader:
            internals.reload_training_loader(trainer)  # the module may have asked for its length too early
        if meter.max_epochs and course.steps_an_epoch:
            meter.max_steps = self._planned_steps(None)
        steps = self._planned_steps(self._steps_within_sfo())
        show_limits(trainer, steps, course.batches.epochs_of(steps) or meter.max_epochs or 0)
        meter.epochs = course.batches.position().epoch
        _keep_limits_beyond(trainer, meter.step, meter.epochs)

    def check_first_step(self) -> None:
        """Refuses a budget that is too small, and for one in seconds makes a first guess of the speed."""
        course = self._course
        course.method.next_examples = course.batches.next_examples()
        if not course.meter.step and not course.meter.affords(course.method.next_cost()):
            raise too_small_budget(course)
        if course.meter.max_seconds and "train" in course.evaluated and not course.config.is_own:
            rates = course.objective.ranks.gather(self._gradients_a_second())
            course.meter.first_rate = rates[0]  # all ranks must plan alike

    def on_between_steps(self, trainer: Any) -> None:
        """Stops a run that was resumed with nothing left. Any other run stops at the end of its last step."""
        if not self._has_begun and not self._can_step():
            self._course.stop()
        self._has_begun = True

    def on_train_epoch_start(self, *_: Any) -> None:
        self._course.batches.begin_epoch()

    def on_train_batch_start(self, trainer: Any, module: Any, batch: Any, batch_idx: int) -> None:
        course = self._course
        course.clock.rest()
        if not course.batches.begins_step(batch_idx):
            return
        if course.problem.dataset.loader and not course.method.has_own_batches:
            self._stop_before_a_batch_too_large()
        self._refuse_idleness(trainer)
        course.begin_step()

    def on_train_batch_end(self, trainer: Any, module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        course = self._course
        if not course.batches.ends_step(batch_idx):
            return
        course.end_step()
        if trainer.is_last_batch:
            course.meter.epochs = trainer.current_epoch + 1
        if course.was_cut or not self._can_step():
            course.stop()
        else:
            _keep_limits_beyond(trainer, course.meter.step, 0)

    def on_train_epoch_end(self, trainer: Any, module: Any) -> None:
        course = self._course
        course.clock.rest()
        course.settle()
        course.batches.end_epoch(trainer)
        if trainer.should_stop:
            return
        course.meter.epochs = trainer.current_epoch + 1
        if course.method is not self._method:
            self._hand_over(trainer)
        if not self._can_step():
            course.stop()
        _keep_limits_beyond(trainer, trainer.global_step, trainer.current_epoch + 1)

    def on_train_end(self, trainer: Any, module: Any) -> None:
        meter = self._course.meter
        if not meter.step and meter.wanted:  # a step of unknown cost was cut short
            raise too_small_budget(self._course)

    def _can_step(self) -> bool:
        method = self._course.method
        if not method.has_own_batches:
            method.next_examples = self._course.batches.next_examples()
        return method.can_step()

    def _stop_before_a_batch_too_large(self) -> None:
        """Holds the budget against the size of a batch that has been read, which the user's loader alone decides."""
        course = self._course
        batches = course.batches
        expected = batches.next_examples() if batches.batches_in_step > 1 else 0
        course.method.next_examples = max(batches.examples, expected, 1)
        if not course.meter.affords(course.method.next_cost()):
            course.stop()
            raise StopIteration  # on this, Lightning leaves the epoch

    def _refuse_idleness(self, trainer: Any) -> None:
        """Ends a run whose steps cost nothing, since its budget would never be spent."""
        course = self._course
        self._idle_steps = self._idle_steps + 1 if course.meter.sfo == self._sfo_before else 0
        self._sfo_before = course.meter.sfo
        if self._idle_steps < LEAST_PATIENCE or (course.config.is_own and trainer.max_epochs > 0):
            return
        if self._idle_steps >= min(course.steps_an_epoch or MOST_PATIENCE, MOST_PATIENCE):
            raise UserError(
                f"{type(course.module).__name__} gave no loss in {self._idle_steps:,} steps in a row. Return the loss "
                "from training_step, as a tensor or in a dict that has it under 'loss'."
            )

    def _hand_over(self, trainer: Any) -> None:
        """Gives the trainer the optimizer and the batches of the method that takes the next step."""
        self._method = self._course.method
        self._course.objective.adapt_to(self._method.optimizer)
        trainer.optimizers = [self._method.optimizer]
        trainer.accumulate_grad_batches = self._course.batches.batches_in_step
        for config in trainer.lr_scheduler_configs:
            config.scheduler.optimizer = self._method.optimizer

    def _steps_within_sfo(self) -> int | None:
        """Returns the steps that the limit on SFO calls pays for, with the warm start's, or None if there is none."""
        course = self._course
        max_sfo = course.meter.max_sfo
        if max_sfo is None:
            return None
        warm_batch = course.warm_start.batch_size if course.warm_start else 1
        warm_steps = min(course.warm_steps, max_sfo // warm_batch)
        return warm_steps + course.main.steps_within(max_sfo - warm_steps * warm_batch)

    def _planned_steps(self, by_sfo: int | None) -> int:
        """Returns the least of the limits on steps, or 0 if only the seconds are limited."""
        course = self._course
        by_epochs = (course.meter.max_epochs or 0) * course.steps_an_epoch or None
        limits = [steps for steps in (by_sfo, by_epochs, course.meter.max_steps) if steps is not None]
        return max(min(limits), 1) if limits else 0

    def _gradients_a_second(self) -> float:
        """Measures the speed on the first examples, by gradients that are not counted."""
        course = self._course
        times = []
        with course.evaluator.evaluating({} if course.module.automatic_optimization else None):
            pieces = course.train.first_pieces(100)
            for _ in range(3):
                began = course.clock.now()
                course.evaluator.compute(pieces)
                times.append(course.clock.now() - began)
        return sum(piece.size for piece in pieces) * course.objective.ranks.size / min(times)


def too_small_budget(course: Course) -> UserError:
    """Returns the error for a budget that cannot pay for one step, which names a budget that can."""
    meter = course.meter
    size = course.problem.dataset.size
    enough = meter.wanted + course.method.search_passes * size
    return UserError(
        f"The budget of {meter.max_sfo:,} SFO calls cannot pay for one step, which takes at least {meter.wanted:,}. "
        f"Set budget.sfo={enough} or budget.passes={math.ceil(enough / (size or enough))}, or more."
    )


def show_limits(trainer: Any, steps: int, epochs: int) -> None:
    """Sets `max_steps` and `max_epochs`, for a module that anneals by them. Lightning takes -1 for no limit."""
    trainer.fit_loop.epoch_loop.max_steps = steps or -1
    trainer.fit_loop.max_epochs = epochs or -1


def _keep_limits_beyond(trainer: Any, step: int, epoch: int) -> None:
    """Raises the limits if the run outlasts them, as when skipped batches cost nothing. Only the budget may stop it."""
    loop = trainer.fit_loop
    if 0 <= loop.epoch_loop.max_steps <= step:
        loop.epoch_loop.max_steps = step + 1
    if 0 <= loop.max_epochs <= epoch:
        loop.max_epochs = epoch + 1
