"""The controller of `minimize`, as a plan."""

import math
from typing import Any

import torch
from torch import Tensor

from sdlbfgs.data.batches import FIXED_DRAW
from sdlbfgs.errors import UserError
from sdlbfgs.models.base import Problem
from sdlbfgs.optim.auto.controller import Controller
from sdlbfgs.optim.core.errors import NonFiniteError
from sdlbfgs.optim.core.oracle import Closure
from sdlbfgs.training.methods.plans import Plan


class AutomaticPlan(Plan):
    recovers = True

    def __init__(self, problem: Problem, seed: int) -> None:
        super().__init__(problem)
        self.size, self.may_back_off = problem.dataset.size, problem.ranks.size == 1
        self._controller = Controller(problem.weights, self, seed)

    def closure(self, indices: Tensor | None) -> Closure:
        if indices is None:
            return self.problem.full_closure
        is_check = len(indices) == self._controller.workspace.check_size  # which must see the same examples each time
        return self.problem.batch_closure(indices, FIXED_DRAW if is_check else self.problem.meter.step)

    def sfo_left(self) -> float:
        meter = self.problem.meter
        # A round's last check is paid even if the time has run out, since without it the round would be lost.
        in_time = max(meter.sfo_in_time(), self._controller.workspace.check_size)
        return min(in_time, math.inf if meter.max_sfo is None else meter.max_sfo - meter.sfo)

    def steps_left(self) -> float:
        meter = self.problem.meter
        return math.inf if meter.max_steps is None else meter.max_steps - meter.step

    def next_cost(self) -> int:
        return self._controller.least_budget()

    def pair_counts(self) -> tuple[int, int]:
        return self._controller.pair_counts()

    @torch.no_grad()
    def advance(self) -> bool:
        try:
            return self._controller.advance()
        except NonFiniteError:
            raise UserError("The objective is not finite at the start. Check the model and its loss.") from None

    def finish(self) -> None:
        self.stop_reason = self._controller.stop_reason

    def state_dict(self) -> dict[str, Any]:
        return self._controller.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._controller.load_state_dict(state)
