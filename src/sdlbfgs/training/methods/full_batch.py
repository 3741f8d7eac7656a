"""The methods that search on the full batch: torch's L-BFGS, `SSBroyden` and `LevenbergMarquardt`.

A step is one iteration. A call of the closure costs a pass, and each row of a Jacobian is one more SFO call.
"""

import copy
import math
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from sdlbfgs.errors import UserError
from sdlbfgs.lightning.keeper import Keeper
from sdlbfgs.lightning.objective import Closure, Loss
from sdlbfgs.optim.marquardt import LevenbergMarquardt
from sdlbfgs.training.methods.base import SPENT, Abort, Diverged, Ended, Method, Setting
from sdlbfgs.training.methods.counted_closure import CountedClosure, required
from sdlbfgs.training.methods.least_squares import as_user_error, count_residuals

SEARCH_PASSES = 25  # the most calls of the closure in one line search
Visit = dict[str, Any]  # the point, the gradient and the objective of one call of the closure


class Lbfgs(torch.optim.LBFGS):
    """torch's L-BFGS with a strong Wolfe search. As ours do, it undoes a step that raises, and says when it is done."""

    reason: str | None = None

    def __init__(self, weights: list[Tensor], lr: float, history_size: int) -> None:
        # torch's default tolerances stop far from the minimum, and its max_eval would forbid the line search.
        super().__init__(
            weights,
            lr=lr,
            history_size=history_size,
            max_iter=1,
            max_eval=SEARCH_PASSES,
            tolerance_grad=0,
            tolerance_change=torch.finfo(weights[0].dtype).tiny,
            line_search_fn="strong_wolfe",
        )

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        weights = self.param_groups[0]["params"]
        start = [weight.clone() for weight in weights]
        state = self.state[weights[0]]
        before = {key: value.clone() if torch.is_tensor(value) else copy.copy(value) for key, value in state.items()}
        try:
            loss = super().step(closure)
        except BaseException:
            torch._foreach_copy_(weights, start)
            self.state[weights[0]] = before
            raise
        self.reason = "The line search finds no lower objective." if all(map(torch.equal, weights, start)) else None
        return loss


class FullBatchMethod(Method):
    """Gives its optimizer one fixed loss, and holds it to the budget within a step."""

    search_passes = SEARCH_PASSES
    has_own_batches = True
    searches = True
    calls_again = True
    keeps_module_itself = True

    def __init__(self, setting: Setting, optimizer: Any) -> None:
        setting.require_finite_sum()
        super().__init__(replace(setting, batch_size=setting.size, accumulates=1), optimizer)
        self._weights = setting.objective.weights
        self._reads_graph = isinstance(optimizer, LevenbergMarquardt)
        # A step begins by evaluating the point at which the last one ended. That is not charged twice.
        self._start: Visit | None = None
        self._lowest: Visit | None = None  # of this step's calls
        self._latest: Visit | None = None
        self._keeper = setting.objective.keeper or Keeper(setting.module)
        self._state_at_lowest = self._keeper.moment()  # only the lowest call of a step leaves its mark on the module

    def next_cost(self) -> int:
        calls = 1 if self._start else 2
        return calls * self.setting.size + self._jacobian_rows

    def steps_within(self, sfo: int) -> int:
        return sfo // self.setting.size

    def can_step(self) -> bool:
        self.stop_reason = self.optimizer.reason or SPENT
        return not self.optimizer.reason and super().can_step()

    def begin_step(self) -> float:
        return self.lr

    @torch.no_grad()
    def step(self, closure: Closure) -> Loss:
        self._lowest = self._start
        self._latest = None
        self._keeper.begin_step()
        self._keeper.before_first_call()
        self._state_at_lowest = self._keeper.moment()
        setting = self.setting
        setting.meter.sfo += self._jacobian_rows
        counted = CountedClosure(setting, partial(self._evaluate, closure), setting.size, setting.seed)
        try:
            with as_user_error():
                return self.optimizer.step(partial(self._call, counted))
        except Abort as abort:  # the iteration is undone, and its calls stay counted
            raise abort.__cause__ or Ended from None
        finally:
            self._state_at_lowest.restore()
            self._start = None if self._reads_graph else self._visit_to_present_point()

    def _call(self, counted: CountedClosure) -> float:
        """Answers the optimizer's call, and remembers the points at which its step may end."""
        if counted.first_loss is None and self._start and self._visit_to_present_point():
            _set_gradient(self._weights, self._start["gradient"])
            counted.first_loss = self._start["objective"]
            return self._start["objective"]
        is_first = counted.first_loss is None
        value = required(counted())
        if is_first and not math.isfinite(value):  # any later loss goes to the search, which can shorten its step
            raise Diverged
        self._latest = {"point": self._point(), "gradient": self._gradient(), "objective": value}
        if not self._lowest or value < self._lowest["objective"]:
            self._lowest = self._latest
            self._state_at_lowest = self._keeper.moment()
        return value

    def _evaluate(self, closure: Closure) -> float:
        """Computes the objective. Only one process alone may back off from an error, and never from a `UserError`."""
        self._keeper.rewind()
        try:
            return required(closure())
        except Exception as error:
            if self.setting.objective.ranks.size > 1 or isinstance(error, UserError):
                raise Abort from error
            raise

    @cached_property
    def _jacobian_rows(self) -> int:
        return count_residuals(self.setting, self.optimizer, None) if self._reads_graph else 0

    def _visit_to_present_point(self) -> Visit | None:
        """Returns the lowest or the latest call, if it was made at the weights as they are now."""
        point = self._point()
        for visit in (self._lowest, self._latest):
            if visit and torch.equal(visit["point"].to(point), point):
                return visit
        return None

    def _point(self) -> Tensor:
        return torch.cat([weight.detach().flatten() for weight in self._weights])

    def _gradient(self) -> Tensor:
        gradients = [torch.zeros_like(weight) if weight.grad is None else weight.grad for weight in self._weights]
        return torch.cat([gradient.flatten() for gradient in gradients])

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"start": self._start}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if "solver" in state:  # the optimizer migrates it, and only the optimizer knows its own groups
            state = state | {
                "optimizer": self.optimizer.state_dict() | {"format_version": 1, "engine": state["solver"]}
            }
        super().load_state_dict(state)
        self._start = state["start"]


def _set_gradient(weights: list[Tensor], gradient: Tensor) -> None:
    for weight, part in zip(weights, gradient.split([weight.numel() for weight in weights]), strict=True):
        weight.grad = part.view(weight.shape).to(weight, copy=True)
