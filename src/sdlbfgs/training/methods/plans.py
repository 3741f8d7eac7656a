"""Plans: which closures an optimizer gets, in which order, and when the budget is spent."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from itertools import count
from typing import Any

from sdlbfgs.data.sampler import BatchSampler
from sdlbfgs.models.base import Closure, Problem
from sdlbfgs.optim.random_iterate import RandomIterate
from sdlbfgs.theory import output_weight
from sdlbfgs.training.methods.schedules import Schedule


class Diverged(Exception):
    """The objective or its gradient stopped being finite."""


class Abort(BaseException):
    """Leaves an optimizer's step, past any `except Exception` there: for its cause, or else for the budget's end."""


class Plan:
    stop_reason = "The budget is spent."
    recovers = False  # whether it comes back by itself from an objective that is not finite
    search_passes = 0  # that a line search may add to a step

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def advance(self) -> bool:
        """Takes one step, or returns False when the run is over."""
        raise NotImplementedError

    def next_cost(self) -> int:
        """The SFO calls of the next step, or the fewest that it can take."""
        return 2 * self.problem.dataset.size  # of a full-batch method's first: the start, and one trial

    def showing_answer(self) -> AbstractContextManager[bool]:
        """Inside, the weights are those to evaluate. It yields whether they differ from the iterate."""
        return nullcontext(False)

    def finish(self) -> None:
        """Sets the weights to the run's answer, where that is not the last iterate."""

    def pair_counts(self) -> tuple[int, int]:
        """How many pairs had s'y < 0, and how many were damped."""
        return 0, 0

    def state_dict(self) -> dict[str, Any]:
        raise NotImplementedError

    def load_state_dict(self, state: dict[str, Any]) -> None:
        raise NotImplementedError


class BatchPlan(Plan):
    """One step a batch, with a snapshot every `inner_steps` steps if that is set."""

    def __init__(
        self,
        problem: Problem,
        optimizer: Any,
        sampler: BatchSampler,
        schedule: Schedule,
        inner_steps: int | None = None,
    ) -> None:
        super().__init__(problem)
        self.optimizer, self.taken = optimizer, 0
        self._sampler, self._schedule, self._inner_steps = sampler, schedule, inner_steps
        self.lr = optimizer.param_groups[0].get("lr") or 1.0
        getattr(optimizer, "next_closure_calls", None)  # builds its engine, and compiles, before the clock starts
        self._closures: Iterator[Closure] | None = None
        self.before_step: Callable[[float], None] = lambda step_size: None

    def next_cost(self) -> int:
        step_cost = getattr(self.optimizer, "next_closure_calls", 1) * self._sampler.batch_size
        return step_cost + self._is_snapshot_due() * self.problem.dataset.size

    def _is_snapshot_due(self) -> bool:
        return self._inner_steps is not None and self.taken % self._inner_steps == 0

    def advance(self) -> bool:
        optimizer, cost = self.optimizer, self.next_cost()
        if not self.problem.meter.affords(cost):
            return False
        step_size = self.lr * self._factor(cost)
        for group in optimizer.param_groups:
            group["lr"] = step_size
        self.before_step(step_size)
        if self._is_snapshot_due():  # of a new draw, or the run would settle on one fixed augmentation
            optimizer.snapshot(lambda: self.problem.full_closure(self.taken // self._sampler.batches_per_pass))
        if not math.isfinite(optimizer.step(self._next_closure())):
            raise Diverged
        self.taken += 1
        return True

    def _factor(self, cost: int) -> float:
        return self._schedule(self.taken + 1, self.problem.meter.fraction(), self.problem.meter.fraction(ahead=cost))

    def _next_closure(self) -> Closure:
        self._closures = self._closures or self.problem.closures(map(self._sampler.batch, count(self.taken)))
        return next(self._closures)

    def pair_counts(self) -> tuple[int, int]:
        return getattr(self.optimizer, "negative_curvature", 0), getattr(self.optimizer, "damped", 0)

    def state_dict(self) -> dict[str, Any]:
        return {"optimizer": self.optimizer.state_dict(), "taken": self.taken}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.optimizer.load_state_dict(state["optimizer"])
        self.taken = state["taken"]


class DecayingPlan(BatchPlan):
    """Tells the optimizer its `total_steps`, which a warm start or a resumed run's new budget changes."""

    def advance(self) -> bool:
        left = self.problem.meter.steps_left(self._sampler.batch_size)
        self.optimizer.param_groups[0]["total_steps"] = self.taken + left
        return super().advance()


class RandomOutput(Plan):
    """Answers with one of another plan's iterates: drawn by P_R if there is a `step_limit`, and uniformly if not."""

    def __init__(self, plan: BatchPlan, step_limit: float | None, seed: int) -> None:
        super().__init__(plan.problem)
        self._plan, self._draw = plan, RandomIterate(plan.problem.weights, seed)
        plan.before_step = lambda size: self._draw.offer(output_weight(size, step_limit) if step_limit else 1.0)

    def advance(self) -> bool:
        return self._plan.advance()

    def next_cost(self) -> int:
        return self._plan.next_cost()

    def pair_counts(self) -> tuple[int, int]:
        return self._plan.pair_counts()

    def finish(self) -> None:
        if self._draw.index is not None:
            self._draw.apply()
            self.stop_reason += f" The answer is iterate {self._draw.index + 1:,} of {self._plan.taken:,}."

    def state_dict(self) -> dict[str, Any]:
        return {"plan": self._plan.state_dict(), "draw": self._draw.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._plan.load_state_dict(state["plan"])
        self._draw.load_state_dict(state["draw"])


class WarmStarted(Plan):
    """Some steps of one plan, and then another plan."""

    def __init__(self, warm_start: BatchPlan, steps: int, main: Plan) -> None:
        super().__init__(main.problem)
        self.recovers = main.recovers
        self._warm_start, self._steps, self._main = warm_start, steps, main

    def advance(self) -> bool:
        return self._present().advance()

    def next_cost(self) -> int:
        return self._present().next_cost()

    def showing_answer(self) -> AbstractContextManager[bool]:
        return self._present().showing_answer()

    def _present(self) -> Plan:
        return self._warm_start if self._warm_start.taken < self._steps else self._main

    def pair_counts(self) -> tuple[int, int]:
        return self._main.pair_counts()

    def finish(self) -> None:
        if self._warm_start.taken == self._steps:
            self._main.finish()
            self.stop_reason = self._main.stop_reason

    def state_dict(self) -> dict[str, Any]:
        return {"warm_start": self._warm_start.state_dict(), "main": self._main.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._warm_start.load_state_dict(state["warm_start"])
        self._main.load_state_dict(state["main"])
