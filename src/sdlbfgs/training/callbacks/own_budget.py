"""Counts what Lightning spends under `optimizer=own`, and gives the trainer the budget as its own limits."""

import math
from typing import Any

from torch import Tensor

from sdlbfgs.lightning.gradients import as_number
from sdlbfgs.lightning.module import ClosureModule
from sdlbfgs.training.callbacks.budget import BudgetKeeper, show_limits
from sdlbfgs.training.methods.own import OwnRecipe


class OwnBudget(BudgetKeeper):
    """Charges a batch's examples for each backward pass. Where the budget is in epochs or steps, Lightning keeps it."""

    def setup(self, trainer: Any, module: Any, stage: str) -> None:
        """Sets the limits once, since the module's schedulers plan by them."""
        if stage != "fit":
            return
        course = self._course
        meter = course.meter
        steps = [meter.max_steps]
        epochs = [meter.max_epochs]
        size = course.problem.dataset.size
        if meter.max_sfo is not None and size:
            whole_epochs, left = divmod(meter.max_sfo, size)
            epochs.append(whole_epochs + bool(left))
            if left and module.automatic_optimization and trainer.world_size == 1:
                steps.append(max(whole_epochs * course.steps_an_epoch + left // course.step_examples, 1))
        show_limits(trainer, min(filter(None, steps), default=0), min(filter(None, epochs), default=0))

    def start(self, trainer: Any) -> None:
        self._course.meter.epochs = self._course.batches.position().epoch

    def on_train_start(self, trainer: Any, module: Any) -> None:
        """Follows a callback that has added an epoch, as weight averaging does for BatchNorm."""
        meter = self._course.meter
        meter.max_epochs = meter.max_epochs and trainer.max_epochs

    def on_train_batch_start(self, trainer: Any, module: Any, batch: Any, batch_idx: int) -> None:
        self._backward_passes = 0
        self._loss: Any = None
        self._before = trainer.global_step, self._own_count(module)
        super().on_train_batch_start(trainer, module, batch, batch_idx)
        self._course.clock.run()

    def on_before_backward(self, trainer: Any, module: Any, loss: Tensor) -> None:
        self._backward_passes += 1
        if self._loss is None:
            self._loss = loss.detach()

    def on_train_batch_end(self, trainer: Any, module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        course = self._course
        course.clock.rest()
        self._charge(trainer, module)
        loss = outputs.get("loss", self._loss) if isinstance(outputs, dict) else self._loss
        if isinstance(loss, Tensor) and loss.numel() == 1:
            course.note_loss(as_number(loss) * trainer.accumulate_grad_batches, course.batches.examples)
        if course.batches.ends_step(batch_idx):
            course.end_step(trainer.global_step)
            is_at_limit = trainer.is_last_batch and trainer.current_epoch + 1 == trainer.max_epochs
            if not (is_at_limit or trainer.global_step == trainer.max_steps or self._can_step()):
                course.stop()

    def on_train_epoch_end(self, trainer: Any, module: Any) -> None:
        course = self._course
        course.clock.rest()
        course.settle()
        course.batches.end_epoch(trainer)
        course.meter.epochs = trainer.current_epoch + 1

    def on_train_end(self, trainer: Any, module: Any) -> None:
        super().on_train_end(trainer, module)
        self._course.is_over |= not trainer.should_stop

    def _charge(self, trainer: Any, module: Any) -> None:
        course = self._course
        step_before, count_before = self._before
        examples = course.batches.examples
        # A plain `loss.backward()` calls no hook, but an optimizer has then stepped.
        passes = self._backward_passes or (trainer.global_step > step_before and not module.automatic_optimization)
        spent = self._own_count(module) - count_before if isinstance(module, ClosureModule) else passes * examples
        course.meter.sfo += spent
        assert isinstance(course.main, OwnRecipe)
        course.main.gradients_a_batch = max(self._backward_passes or math.ceil(passes), 1)

    def _own_count(self, module: Any) -> int:
        """Returns the count of a `ClosureModule`, which knows its snapshots too."""
        return module._count.sfo if isinstance(module, ClosureModule) else 0
