"""A Lightning strategy that counts gradients. A strategy is Lightning's place for backward passes and steps."""

from collections.abc import Callable
from typing import Any

from pytorch_lightning import Callback
from torch import Tensor

from sdlbfgs.data.loaders import own_methods
from sdlbfgs.errors import UserError
from sdlbfgs.lightning.module import ClosureModule
from sdlbfgs.training.loop import internals
from sdlbfgs.training.loop.course import Course
from sdlbfgs.training.loop.loader import StepLoader
from sdlbfgs.training.loop.own_modules import TrainingStepObjective
from sdlbfgs.training.methods.base import Ended


def counting_strategy(chosen: Any, course: Course, loader: StepLoader) -> Any:
    """Returns `Counting`, mixed into the strategy that Lightning has chosen for the config's devices and package."""
    if "configure_optimizers" not in own_methods(course.module) and course.module.automatic_optimization:
        course.module.configure_optimizers = _never_called  # Lightning refuses a module that has none
    stock_class = type(chosen)
    mixed_class = type(stock_class.__name__, (Counting, stock_class), {})
    strategy = mixed_class() if chosen.world_size > 1 else mixed_class(device=chosen.root_device)
    strategy.course = course
    strategy.loader = loader
    return strategy


def _never_called() -> None:
    raise AssertionError("The strategy sets up the optimizers.")


class Counting:
    """Gives a module the config's optimizer, and lets the run's method step that on a counted closure."""

    course: Course
    loader: StepLoader
    optimizers: list[Any]
    lightning_restore_optimizer = False  # the method restores it, with the rest of its state

    @property
    def _stock(self) -> Any:
        """The strategy that this one is mixed into."""
        return super()

    def configure_ddp(self) -> None:
        """Leaves out DDP's wrapper, since the objective adds up the ranks' shares itself, each by its weight."""

    def setup_optimizers(self, trainer: Any) -> None:
        """Builds the course, and gives Lightning its optimizer in place of the module's own."""
        course = self.course
        course.build()
        course.objective.clock = course.clock
        # A small model's gradient costs less than Lightning's call of a hook, so hooks that nobody has are left out.
        has_listener = any(
            type(each).on_before_optimizer_step is not Callback.on_before_optimizer_step for each in trainer.callbacks
        )
        if course.problem.has_own_hooks or has_listener or trainer.scaler:
            course.objective.after_call = self._after_call
        if isinstance(course.module, ClosureModule):
            course.module._train_on(course.objective, self.loader, course.meter)
        self.optimizers = [course.method.optimizer]

    def batch_to_device(self, batch: Any, *rest: Any, **options: Any) -> Any:
        return self._stock.batch_to_device(batch, *rest, **options) if self.course.train.needs_transfer else batch

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        """Takes the snapshot for a module with automatic optimization, as `ClosureModule.training_step` does."""
        objective = self.course.objective
        loader = self.loader
        if isinstance(objective, TrainingStepObjective):
            objective.begin_batch(loader.piece_of(batch), batch_idx)
            if loader.snapshot_is_due(batch_idx):
                self.optimizers[0].snapshot(objective.snapshot_closure(loader.everything))

    def training_step(self, batch: Any, *rest: Any) -> Any:
        objective = self.course.objective
        if not isinstance(objective, TrainingStepObjective):
            return self._stock.training_step(batch, *rest)
        # A batch that is accumulated lies outside the step's closure, so the clock may not be running.
        with self.course.clock, objective.differentiable():
            return objective.training_step(self._stock.training_step, *rest)

    def backward(self, loss: Tensor, *rest: Any, **options: Any) -> Tensor:
        objective = self.course.objective
        with self.course.clock, objective.differentiable():
            if isinstance(objective, TrainingStepObjective):
                loss = objective.weighted(loss)
            return self._stock.backward(loss, *rest, **options | objective.backward_options)

    def optimizer_step(self, optimizer: Any, closure: Callable[[], Any], **_: Any) -> Any:
        """Lets the run's method take the step. Lightning's closure is wrapped in the objective's, which counts."""
        course = self.course
        objective = course.objective
        try:
            with course.clock:
                if not isinstance(objective, TrainingStepObjective):
                    return course.method.step(closure)
                objective.lightnings_closure = closure
                objective.has_lightnings_batch = not course.method.has_own_batches
                pieces = self.loader.of_step(objective.present.batch)
                loss = course.method.step(objective.step_closure(pieces))
            objective.end_batch()
            return loss
        except Ended:
            course.was_cut = True
            course.stop()
            raise StopIteration from None  # on this, Lightning leaves the step without counting it

    def optimizer_state(self, optimizer: Any) -> dict[str, Any]:
        """Returns nothing yet. The checkpoint's callback fills this in, from the method's own state."""
        return {}

    def load_model_state_dict(self, checkpoint: dict[str, Any], strict: bool = True) -> None:
        try:
            self._stock.load_model_state_dict(checkpoint, strict)
        except RuntimeError as error:
            raise UserError(
                "The model's code has changed since this run began. Restore it, or start a new run."
            ) from error

    def _after_call(self, value: float | None) -> None:
        """Unscales the gradient and runs the hooks that Lightning runs after each call of a closure."""
        trainer = self.course.module.trainer
        if value is not None and trainer.scaler:
            trainer.scaler.unscale_(self.optimizers[0])
        internals.run_step_hooks(trainer, self.optimizers[0])
