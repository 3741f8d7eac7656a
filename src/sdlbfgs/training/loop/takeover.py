"""Puts the config's optimizer in the place of the module's own, on the same parameters."""

from typing import Any

from pytorch_lightning import Callback

from sdlbfgs.data.data_modules import own_methods
from sdlbfgs.errors import UserError, reason_and_place
from sdlbfgs.lightning.module import ClosureModule
from sdlbfgs.lightning.objective import Loss
from sdlbfgs.training.loop import internals
from sdlbfgs.training.loop.automatic import AutomaticSteps
from sdlbfgs.training.loop.course import Course
from sdlbfgs.training.loop.steps import RunTraining
from sdlbfgs.training.methods.groups import Group, RunSchedule, groups_at, groups_like
from sdlbfgs.training.storage.migration import stored_groups

SOME_STEPS = 1000  # what a module is told of a run whose length is not known, while it makes its schedulers
# Whether `trainer.capture=auto` captures the built-in problems. It waits until a GPU has passed the tests.
AUTO_CAPTURES = False


class Takeover:
    """Builds the run's method when Lightning asks the module for its optimizers, and lets that take the steps."""

    def __init__(self, course: Course, groups: Any) -> None:
        """A run that goes on has the `groups` of its checkpoint."""
        self.notes: list[str] = []  # for the user
        self._course = course
        self._stored_groups = groups

    def prepare(self, trainer: Any) -> None:
        internals.leave_to_the_run(trainer)
        # A function, and no bound method, so that a callback's deep copy of the module does not copy the whole run.
        self._course.module.configure_optimizers = lambda: self._configure_optimizers()

    def capture(self) -> None:
        config = self._course.config
        is_built_in = not any("_target_" in section for section in (config.model, config.dataset, config.optimizer))
        wish = config.trainer.capture
        if wish is True or (wish == "auto" and AUTO_CAPTURES and is_built_in):
            self._training.capture(is_required=wish is True)

    def _configure_optimizers(self) -> Any:
        """Takes the place of the module's hook, once. Only by then has the module its layers and its device."""
        course = self._course
        module = course.module
        trainer = module.trainer
        del module.configure_optimizers
        groups, schedulers = self._recipe()
        if self._stored_groups:
            groups = groups_at(stored_groups(self._stored_groups, module), module)
        course.build(groups)
        self._training = RunTraining(course)
        if isinstance(module, ClosureModule):
            module._train_with(self._training)
        else:
            AutomaticSteps(trainer.strategy, course, self._training)
        internals.trim_each_step(trainer)
        if not course.train.needs_transfer:
            internals.leave_batches_in_place(trainer)
        # A small model's gradient costs less than Lightning's call of a hook, so hooks that nobody has are left out.
        has_listener = any(
            type(each).on_before_optimizer_step is not Callback.on_before_optimizer_step for each in trainer.callbacks
        )
        if course.problem.has_own_hooks or has_listener or trainer.scaler:
            course.objective.after_call = self._after_call
        optimizer = course.method.optimizer
        return [optimizer], [RunSchedule(scheduler, optimizer) for scheduler in schedulers]

    def _recipe(self) -> tuple[list[Group], list[Any]]:
        """Asks the module what it trains. Returns the groups, and its schedulers."""
        module = self._course.module
        everything = [Group(list(module.parameters()))]
        if "configure_optimizers" not in own_methods(module):
            return everything, []
        try:
            with internals.some_length(module.trainer, SOME_STEPS):
                optimizers, schedulers = internals.optimizers_and_schedulers(module)
        except Exception as error:
            self.notes.append(
                f"Warning: configure_optimizers failed ({reason_and_place(error)}), so all parameters are trained."
            )
            return everything, []
        if len(optimizers) > 1:
            raise UserError(
                f"{type(module).__name__} has several optimizers, and one cannot replace them. Use optimizer=own."
            )
        replaced = "optimizer and schedule" if schedulers else "optimizer"
        self.notes.append(
            f"The config's {replaced} will train what configure_optimizers names. For its own, set optimizer=own."
        )
        return groups_like(optimizers[0], module) if optimizers else everything, schedulers

    def _after_call(self, value: Loss) -> None:
        """Unscales the gradient and runs the hooks that Lightning runs after each call of a closure."""
        trainer = self._course.module.trainer
        if value is not None and trainer.scaler:
            trainer.scaler.unscale_(trainer.optimizers[0])
        internals.run_step_hooks(trainer, trainer.optimizers[0])
