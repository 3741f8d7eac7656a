"""Any torch optimizer, as a method. A step is one call of its `step`, which may call the closure many times."""

import inspect
import math
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from sdlbfgs.errors import UserError, reason_and_place
from sdlbfgs.lightning.objective import Closure, Loss
from sdlbfgs.optim.core.base import FlatOptimizer
from sdlbfgs.optim.core.refusals import check_version
from sdlbfgs.optim.core.side_effects import own_random_numbers
from sdlbfgs.training.methods.base import Abort, Ended, Method, Setting
from sdlbfgs.training.methods.step_closure import Skipped, StepClosure
from sdlbfgs.training.storage.foreign_state import capture, restore

UNDO_WITHIN = 50  # calls of the budget's end, where the state is copied before each step so that it can be undone


class CustomMethod(Method):
    """Steps an optimizer of which we know nothing, and learns from its first step how it uses its closure."""

    obstacle_to_capture = "a custom optimizer may decide anything in Python"

    def __init__(self, setting: Setting, optimizer: Any, full_batch: bool, create_graph: bool) -> None:
        if create_graph:
            _keep_graphs(setting)
        if full_batch:
            setting.require_finite_sum()
            setting = replace(setting, batch_size=setting.size, accumulates=1, steps_a_pass=1)
        super().__init__(setting, optimizer)
        arguments = list(inspect.signature(optimizer.step).parameters.values())
        needs_closure = bool(arguments) and arguments[0].default is inspect.Parameter.empty
        if isinstance(optimizer, FlatOptimizer) or (needs_closure and arguments[0].name == "closure"):
            setting.refuse_scaler()
        self.has_own_batches = full_batch
        self._takes_closure = bool(arguments) and not setting.scaler
        self.calls_again = self._takes_closure
        self._has_modes = all(callable(getattr(optimizer, mode, None)) for mode in ("train", "eval"))
        # Whether it wants a gradient before its step, as after `loss.backward()`. The first step shows that.
        self._wants_gradient: bool | None = None
        self._gradients_a_step: list[int] = []  # the least and the most so far
        self._lr_factor = 1.0
        if self._has_modes:
            optimizer.train()

    def next_cost(self) -> int:
        return self._cost(min(self._gradients_a_step, default=1))

    def begin_step(self) -> float:
        self._lr_factor = self._schedule_factor()
        return self.lr * self._lr_factor

    @torch.no_grad()
    def step(self, closure: Closure) -> Loss:
        setting = self.setting
        cost = self.next_examples
        sfo_before = setting.meter.sfo
        step_closure = StepClosure(setting, closure, cost, self._seed_of_batch())
        state_before = capture(self.optimizer, setting.parameters) if self._may_be_cut() else None
        try:
            self._step(step_closure)
        except Abort as abort:
            if abort.__cause__:
                raise abort.__cause__ from None
            torch._foreach_copy_(step_closure.weights, step_closure.start)
            if state_before:
                restore(self.optimizer, setting.parameters, state_before, strict=False)
            if isinstance(abort, Skipped):
                return None
            raise Ended from None
        gradients = math.ceil((setting.meter.sfo - sfo_before) / cost)
        counts = [*self._gradients_a_step, gradients]
        self._gradients_a_step = [min(counts), max(counts)]
        return step_closure.first_loss

    def _may_be_cut(self) -> bool:
        """Tells whether the budget's end is so near that it may fall within the next step."""
        meter = self.setting.meter
        calls = max(UNDO_WITHIN, 2 * max(self._gradients_a_step, default=0))
        return meter.max_sfo is not None and meter.sfo + calls * self.batch_size > meter.max_sfo

    def _seed_of_batch(self) -> int:
        """Returns this rank's seed for dropout. On the full batch it never changes, so that the loss is a fixed one."""
        step = 0 if self.has_own_batches else self.taken
        return self._seed_of(step, stream=self.setting.objective.ranks.rank + 1)

    def _seed_of(self, step: int, stream: int) -> int:
        return hash((self.setting.seed, step, stream))

    def _step(self, closure: StepClosure) -> None:
        """Steps the optimizer, with a gradient beforehand unless it is known to want none."""
        meter = self.setting.meter
        # Under accumulation, Lightning has already begun the gradient at the present weights.
        if self._wants_gradient is False and self.accumulates == 1:
            self.setting.module.zero_grad()
        else:
            closure.compute_ahead()
        with nullcontext() if self._wants_gradient else closure.watching():
            self._call_step(closure)
        if closure.first_loss is None:  # it asked for nothing, and a step must still cost its batch
            closure.compute_ahead()
        if self._wants_gradient is None:
            self._wants_gradient = not closure.calls or (closure.read_first and closure.moved_first)
        if closure.moved_first and not self._wants_gradient:
            meter.sfo -= closure.spent_ahead  # it never saw the gradient that was computed ahead

    def _call_step(self, closure: StepClosure) -> None:
        """Calls the optimizer. Each group's `lr` is scaled only for the step, so that it may adapt its own."""
        factor = self._lr_factor
        scaled_groups = self.optimizer.param_groups if factor != 1 else []
        own_lrs = [(group, group["lr"]) for group in scaled_groups if group.get("lr")]
        for group, lr in own_lrs:
            group["lr"] = lr * factor
        try:
            # All ranks must take the same step, even if it is a random one.
            with own_random_numbers(closure.weights[0].device, self._seed_of(self.taken, 0)), torch.enable_grad():
                if self.setting.scaler:
                    self._step_through_scaler()
                elif self._takes_closure:
                    self.optimizer.step(closure)
                else:
                    self.optimizer.step()
        except Exception as error:
            raise UserError(
                f"The optimizer failed in step {self.taken + 1:,} ({reason_and_place(error)}). Check its keys and code."
            ) from error
        finally:
            for group, lr in own_lrs:
                is_untouched = group["lr"] == lr * factor
                group["lr"] = lr if is_untouched else group["lr"] / factor

    @torch.no_grad()
    def answer(self) -> list[Tensor] | None:
        """Returns the weights that a schedule-free optimizer gives in its `eval` mode."""
        if not self._has_modes:
            return None
        parameters = self.setting.parameters
        iterate = [parameter.clone() for parameter in parameters]
        self.optimizer.eval()
        answer = [parameter.clone() for parameter in parameters]
        self.optimizer.train()
        torch._foreach_copy_(parameters, iterate)  # `train` does not undo `eval` to the bit
        return answer

    def state_dict(self) -> dict[str, Any]:
        return {
            "format_version": 1,
            "optimizer": capture(self.optimizer, self.setting.parameters),
            "taken": self.taken,
            "wants_gradient": self._wants_gradient,
            "gradients_a_step": self._gradients_a_step,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        check_version(state, 1)
        restore(self.optimizer, self.setting.parameters, state["optimizer"])
        self.taken = state["taken"]
        self._wants_gradient = state["wants_gradient"]
        self._gradients_a_step = state["gradients_a_step"]

    def optimizer_state(self, state: dict[str, Any]) -> dict[str, Any]:
        return self.optimizer.state_dict()


def _keep_graphs(setting: Setting) -> None:
    """Has each gradient keep its graph, or refuses a run in which that cannot work."""
    if setting.objective.ranks.size > 1:
        raise UserError("optimizer.create_graph=true runs in one process. Set trainer.devices=1.")
    if setting.scaler:
        raise UserError("optimizer.create_graph=true cannot scale its loss. Set trainer.precision=bf16-mixed.")
    setting.objective.creates_graph = True
