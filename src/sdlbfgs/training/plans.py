"""Plans: which closures an optimizer gets, in which order, and when the budget is spent."""

import math
from typing import Any

import torch

from sdlbfgs.data.sampler import BatchSampler
from sdlbfgs.models.base import Problem
from sdlbfgs.training.schedules import Schedule


class Diverged(Exception):
    """The objective or its gradient stopped being finite."""


class Plan:
    stop_reason = "The budget is spent."

    def __init__(self, problem: Problem, optimizer: torch.optim.Optimizer) -> None:
        self.problem, self.optimizer = problem, optimizer

    def advance(self) -> bool:
        """Takes one step, or returns False when the run is over."""
        raise NotImplementedError

    def state_dict(self) -> dict[str, Any]:
        return {"optimizer": self.optimizer.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.optimizer.load_state_dict(state["optimizer"])


class BatchPlan(Plan):
    """One step a batch, with a snapshot every `inner_steps` steps if that is set."""

    def __init__(
        self,
        problem: Problem,
        optimizer: torch.optim.Optimizer,
        sampler: BatchSampler,
        schedule: Schedule,
        inner_steps: int | None = None,
    ) -> None:
        super().__init__(problem, optimizer)
        self.taken = 0
        self._sampler, self._schedule, self._inner_steps = sampler, schedule, inner_steps
        self._lr = optimizer.defaults["lr"]

    def advance(self) -> bool:
        optimizer: Any = self.optimizer
        meter = self.problem.meter
        step_cost = getattr(optimizer, "next_closure_calls", 1) * self._sampler.batch_size
        snapshot_due = self._inner_steps is not None and self.taken % self._inner_steps == 0
        if not meter.affords(step_cost + snapshot_due * self.problem.dataset.size):
            return False
        optimizer.param_groups[0]["lr"] = self._lr * self._schedule(self.taken + 1, meter.fraction())
        if snapshot_due:
            optimizer.snapshot(self.problem.full_closure)
        current_pass, indices = self._sampler.batch(self.taken)
        if not math.isfinite(optimizer.step(self.problem.batch_closure(indices, current_pass))):
            raise Diverged
        self.taken += 1
        return True

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"taken": self.taken}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.taken = state["taken"]


class WarmStarted(Plan):
    """Some steps of one plan, and then another plan."""

    def __init__(self, warm_start: BatchPlan, steps: int, main: Plan) -> None:
        super().__init__(main.problem, main.optimizer)
        self._warm_start, self._steps, self._main = warm_start, steps, main

    def advance(self) -> bool:
        plan = self._warm_start if self._warm_start.taken < self._steps else self._main
        advanced = plan.advance()
        self.stop_reason = plan.stop_reason
        return advanced

    def state_dict(self) -> dict[str, Any]:
        return {"warm_start": self._warm_start.state_dict(), "main": self._main.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._warm_start.load_state_dict(state["warm_start"])
        self._main.load_state_dict(state["main"])
