"""The full-batch baseline: torch's L-BFGS with a strong Wolfe line search, held to the budget."""

import copy
from typing import Any

import torch
from torch.nn.utils import parameters_to_vector

from sdlbfgs.models.base import Problem
from sdlbfgs.training.methods.plans import Abort, Plan


class FullBatchPlan(Plan):
    search_passes = 25

    def __init__(self, problem: Problem, lr: float, history_size: int) -> None:
        # torch's default tolerances stop far from the minimum, and its max_eval would forbid the line search.
        self.optimizer = torch.optim.LBFGS(
            problem.weights,
            lr=lr,
            history_size=history_size,
            max_iter=1,
            max_eval=self.search_passes,
            tolerance_grad=0,
            tolerance_change=torch.finfo(problem.flat_gradient.dtype).tiny,
            line_search_fn="strong_wolfe",
        )
        super().__init__(problem)
        self._known: dict[str, Any] = {}

    @torch.no_grad()
    def advance(self) -> bool:
        if not self.problem.meter.affords(self.problem.dataset.size):
            return False
        weights = self.problem.weights
        start, known = [weight.clone() for weight in weights], self._known
        state = self.optimizer.state[weights[0]]
        old_state = {key: value.clone() if torch.is_tensor(value) else copy.copy(value) for key, value in state.items()}
        try:
            self.optimizer.step(self._closure)
        except Abort:  # inside the line search
            torch._foreach_copy_(weights, start)
            self.optimizer.state[weights[0]], self._known = old_state, known
            return False
        if all(map(torch.equal, weights, start)):
            self.stop_reason = "The line search finds no lower objective."
            return False
        return True

    @torch.no_grad()
    def _closure(self) -> float:
        # torch begins each step by evaluating the point at which the last one ended. That is not charged twice.
        point = parameters_to_vector(self.problem.weights)
        if self._known and torch.equal(point, self._known["point"].to(point)):
            self.problem.set_gradient(self._known["gradient"])
        elif self.problem.meter.affords(self.problem.dataset.size):
            value = self.problem.full_closure()
            self._known = {"point": point, "value": value, "gradient": self.problem.flat_gradient.clone()}
        else:
            raise Abort
        return self._known["value"]

    def state_dict(self) -> dict[str, Any]:
        return {"optimizer": self.optimizer.state_dict(), "known": self._known}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.optimizer.load_state_dict(state["optimizer"])
        self._known = state["known"]
