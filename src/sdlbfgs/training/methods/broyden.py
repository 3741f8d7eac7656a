"""`SSBroyden` on the full batch, as a plan. A step is one iteration."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from sdlbfgs.models.base import Problem
from sdlbfgs.optim.broyden import SSBroyden
from sdlbfgs.optim.core.refusals import check_version
from sdlbfgs.optim.core.side_effects import own_random_numbers
from sdlbfgs.training.methods.plans import Abort, Diverged, Plan

FORMAT_VERSION = 2


class BroydenPlan(Plan):
    search_passes = 25

    def __init__(self, problem: Problem, lr: float, history_size: int, seed: int) -> None:
        super().__init__(problem)
        self.optimizer = SSBroyden(problem.weights, lr, max_iter=1, max_eval=2**31, history_size=history_size)
        self._seed = seed
        # A step begins by evaluating the point at which the last one ended. That is not charged twice.
        self._start: dict[str, Any] | None = None
        self._calls: list[dict[str, Any]] = []  # of this step: the lowest, and the latest
        self._statistics: list[Tensor] = []  # the buffers, which only a call that lowers the objective may change
        self._is_first_call = True

    @torch.no_grad()
    def advance(self) -> bool:
        if self.optimizer.reason or not self.problem.meter.affords(self.problem.dataset.size):
            self.stop_reason = self.optimizer.reason or Plan.stop_reason
            return False
        self._calls, self._is_first_call = [self._start] if self._start else [], True
        self._statistics = [buffer.clone() for buffer in self.problem.buffers()]
        try:
            self.optimizer.step(self._closure)
        except Abort as abort:
            if abort.__cause__:
                raise abort.__cause__ from None
            return False
        finally:
            self._restore_statistics()
            point = parameters_to_vector(self.problem.weights)
            self._start = next((call for call in self._calls if torch.equal(call["point"].to(point), point)), None)
        return True

    @torch.no_grad()
    def _closure(self) -> float:
        problem, is_first, self._is_first_call = self.problem, self._is_first_call, False
        if is_first and self._start:
            problem.set_gradient(self._start["gradient"])
            return self._start["objective"]
        if not problem.meter.affords(problem.dataset.size):
            raise Abort
        self._restore_statistics()
        try:
            with own_random_numbers(problem.device, self._seed):  # so that dropout leaves one fixed loss
                value = problem.full_closure()
        except Exception as error:
            if problem.ranks.size > 1:  # the other ranks would not back off with this one
                raise Abort from error
            raise
        if is_first and not math.isfinite(value):
            raise Diverged
        call = {"point": parameters_to_vector(problem.weights), "gradient": problem.flat_gradient.clone()}
        if not self._calls or value < self._calls[0]["objective"]:
            self._calls, self._statistics = [], [buffer.clone() for buffer in problem.buffers()]
        self._calls[1:] = [call | {"objective": value}]
        return value

    def _restore_statistics(self) -> None:
        for buffer, kept in zip(self.problem.buffers(), self._statistics, strict=True):
            buffer.copy_(kept)

    def pair_counts(self) -> tuple[int, int]:
        return self.optimizer.negative_curvature, 0

    def state_dict(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, "optimizer": self.optimizer.state_dict(), "start": self._start}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        check_version(state, FORMAT_VERSION)
        if state["format_version"] == 1:  # which held the solver alone
            solver = state["solver"]
            best = solver["checks"][1] if solver["search"] else None
            own = {"format_version": 1, "engine": solver}
            state = {"optimizer": self.optimizer.state_dict() | own, "start": best}
        self.optimizer.load_state_dict(state["optimizer"])
        self._start = state["start"]
