"""The controller of `minimize`, as a method. It draws its own batches, and asks this adapter for their closures."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from sdlbfgs.data.sampler import FIXED_DRAW
from sdlbfgs.errors import UserError
from sdlbfgs.lightning.objective import Closure, Loss
from sdlbfgs.optim.auto.controller import Controller
from sdlbfgs.optim.core.errors import NonFiniteError
from sdlbfgs.training.methods.base import Ended, Method, Setting
from sdlbfgs.training.methods.counted_closure import required


class AutomaticMethod(Method):
    """Lets the controller spend the budget. Lightning gets an optimizer that only holds the weights, for its hooks."""

    recovers = True
    has_own_batches = True
    searches = True
    calls_again = True
    obstacle_to_capture = "sdlbfgs_auto judges each step by numbers that it reads from the device"

    def __init__(self, setting: Setting) -> None:
        setting.require_finite_sum()
        weights = setting.objective.weights
        # The controller reads these two attributes.
        self.size = setting.size
        self.may_back_off = setting.objective.ranks.size == 1
        self._controller = Controller(weights, self, setting.seed)
        setting = replace(setting, batch_size=self._controller.first_batch_size, accumulates=1)
        super().__init__(setting, torch.optim.Optimizer(weights, {"lr": 1.0}))

    def closure(self, indices: Tensor | None) -> Closure:
        """Returns the controller's closure for these examples, or for all of them."""
        is_check = indices is None or len(indices) == self._controller.workspace.check_size
        draw = FIXED_DRAW if is_check else self.setting.meter.step  # a check must see the same examples each time
        closure = self.setting.objective.closure(self.setting.pieces_of(indices, draw))
        if is_check:
            return lambda: required(closure())
        return lambda: self._or_no_gradient(closure())

    def _or_no_gradient(self, value: Loss) -> float:
        """Lets a batch that the module has skipped count as one with no gradient, at the best objective so far."""
        if value is not None:
            return float(value)
        for weight in self.setting.objective.weights:
            weight.grad = torch.zeros_like(weight)
        return self._controller.workspace.best.objective

    def sfo_left(self) -> float:
        """Returns the SFO calls that the controller may still spend, within the limits on calls and on seconds."""
        meter = self.setting.meter
        # A round's last check is paid even if the time has run out, since without it the round would be lost.
        in_time = max(meter.sfo_in_time(), self._controller.workspace.check_size)
        return min(in_time, math.inf if meter.max_sfo is None else meter.max_sfo - meter.sfo)

    def steps_left(self) -> float:
        meter = self.setting.meter
        return math.inf if meter.max_steps is None else meter.max_steps - meter.step

    def next_cost(self) -> int:
        return self._controller.least_budget()

    def steps_within(self, sfo: int) -> int:
        return sfo // self.batch_size

    def can_step(self) -> bool:
        """Returns True, since the controller finds that the run is over only when it is asked for a step."""
        return True

    def begin_step(self) -> float:
        return self.lr

    @torch.no_grad()
    def step(self, closure: Closure) -> None:
        try:
            goes_on = self._controller.advance()
        except NonFiniteError:
            raise UserError("The objective is not finite at the start. Check the model and its loss.") from None
        if not goes_on:
            self.stop_reason = self._controller.stop_reason
            raise Ended

    def pair_counts(self) -> tuple[int, int]:
        return self._controller.pair_counts()

    def state_dict(self) -> dict[str, Any]:
        return self._controller.state_dict() | {"taken": self.taken}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._controller.load_state_dict(state)
        self.taken = state["taken"]

    def optimizer_state(self, state: dict[str, Any]) -> dict[str, Any]:
        return self.optimizer.state_dict()
