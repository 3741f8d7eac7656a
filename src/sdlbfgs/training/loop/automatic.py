"""Takes the steps of a user's module with automatic optimization, whose `training_step` only gives a loss.

Lightning leaves the backward pass and the optimizer's step of such a module to its strategy. So these stand in the
strategy's place, and do what `ClosureModule.training_step` does for ours.
"""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from sdlbfgs.training.loop.course import Course
from sdlbfgs.training.loop.own_modules import TrainingStepObjective
from sdlbfgs.training.loop.steps import RunTraining


class AutomaticSteps:
    """Takes the snapshots, and lets the run's method step on Lightning's closure, which is counted."""

    def __init__(self, strategy: Any, course: Course, training: RunTraining) -> None:
        """Takes the place of the strategy's four methods of the same names."""
        assert isinstance(course.objective, TrainingStepObjective)
        self._course = course
        self._objective = course.objective
        self._training = training
        self._stock_training_step = strategy.training_step
        self._stock_backward = strategy.backward
        for name in ("on_train_batch_start", "training_step", "backward", "optimizer_step"):
            setattr(strategy, name, getattr(self, name))

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        training = self._training
        self._objective.begin_batch(self._course.batches.piece_of(batch), batch_idx)
        if training.snapshot_is_due(batch_idx):
            training.optimizer.snapshot(self._objective.snapshot_closure(training.everything))

    def training_step(self, batch: Any, *rest: Any) -> Any:
        # A batch that is accumulated lies outside the step's closure, so the clock may not be running.
        with self._course.clock, self._objective.differentiable():
            return self._objective.training_step(self._stock_training_step, *rest)

    def backward(self, loss: Tensor, *rest: Any, **options: Any) -> Tensor:
        objective = self._objective
        with self._course.clock, objective.differentiable():
            return self._stock_backward(objective.weighted(loss), *rest, **options | objective.backward_options)

    def optimizer_step(self, optimizer: Any, closure: Callable[[], Any], **_: Any) -> Any:
        objective = self._objective
        objective.lightnings_closure = closure
        objective.has_lightnings_batch = not self._course.method.has_own_batches
        loss = self._training.step(self._training.pieces_of(objective.present.batch))
        objective.end_batch()
        return loss
