"""A method is an optimizer with all that a run must know of it: its batches, its step size and what a step costs."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from sdlbfgs.data.sampler import BatchSampler
from sdlbfgs.errors import UserError
from sdlbfgs.lightning.examples import Pieces
from sdlbfgs.lightning.objective import Closure, Loss, Objective
from sdlbfgs.lightning.training import lacks_snapshot, snapshot_is_due
from sdlbfgs.optim.paper.base import EngineOptimizer
from sdlbfgs.training.methods.meter import Meter
from sdlbfgs.training.methods.schedules import Schedule

SPENT = "The budget is spent."
MAIN_BATCHES = 1  # a random stream of the run's seed


class Diverged(Exception):
    """The objective or its gradient stopped being finite."""


def raise_unless_finite(loss: float) -> None:
    if not math.isfinite(loss):
        raise Diverged


class Ended(Exception):
    """The run is over, and the step that had begun was not taken."""


class Abort(BaseException):
    """Leaves an optimizer's step, past any `except Exception` in it.

    It carries the error that is its `__cause__`. With none, it means that the budget is spent.
    """


@dataclass(frozen=True)
class Setting:
    """Everything that a run gives to the function that builds its method."""

    module: nn.Module
    parameters: list[Tensor]  # frozen ones too, for an optimizer that can train them once they thaw
    objective: Objective
    meter: Meter
    size: int  # the number of training examples
    is_stream: bool
    pieces_of: Callable[[Tensor | None, int], Pieces]  # takes the examples' indices, or None for all, and a draw
    schedule: Schedule
    batch_size: int
    accumulates: int  # batches in a step
    seed: int
    scaler: Any  # the `GradScaler` of 16-mixed precision, or None
    random_stream: int = MAIN_BATCHES

    def require_finite_sum(self) -> None:
        if self.is_stream:
            raise UserError("This optimizer needs full gradients, and a stream has none. Set dataset.stream=false.")

    def refuse_scaler(self) -> None:
        if self.scaler:
            raise UserError(
                "trainer.precision=16-mixed gives an optimizer one gradient a step, and this one calls its closure "
                "again. Set trainer.precision=bf16-mixed, or use an optimizer such as adamw or autosoap."
            )


class Method:
    """Takes one step for each batch, with a snapshot every `inner_steps` steps if that is set."""

    recovers = False  # whether it comes back by itself from an objective that is not finite
    search_passes = 0  # that a line search may add to a step
    has_own_batches = False  # whether a step's examples are other than the sampler's next batch
    searches = False  # whether it finds its own steps on one fixed set of weights, with no schedule and no clipping
    calls_again = False  # whether a step may call its closure more than once
    obstacle_to_capture: str | None = None  # a reason beyond those that its optimizer has
    remark = ""  # a sentence to add to the message of a finished run

    def __init__(self, setting: Setting, optimizer: Any, inner_steps: int | None = None) -> None:
        self._is_papers = isinstance(optimizer, EngineOptimizer)
        if self._is_papers:
            self.calls_again = True
        if self.calls_again:
            setting.refuse_scaler()
        self.setting = setting
        self.optimizer = optimizer
        self.taken = 0  # steps
        self.lr = optimizer.param_groups[0].get("lr") or 1.0
        self.stop_reason = SPENT
        self.accumulates = setting.accumulates
        self.sampler = BatchSampler(
            setting.size, setting.batch_size * setting.accumulates, (setting.seed, setting.random_stream)
        )
        self._inner_steps = inner_steps

    def prepare(self) -> None:
        """Builds the optimizer's engine, and compiles its kernels, before the clock starts."""
        getattr(self.optimizer, "next_closure_calls", None)  # reading this property builds the engine

    def next_cost(self) -> int:
        """Returns the SFO calls of the next step, or the fewest that it can take."""
        if self.snapshot_is_due():
            return self._cost(self.optimizer.closure_calls(after_snapshot=True), with_snapshot=True)
        return self._cost(self.optimizer.next_closure_calls if self._is_papers else 1)

    def steps_within(self, sfo: int) -> int:
        """Returns how many steps so many SFO calls pay for from the start, or the most that they can."""
        usual_cost = self._cost(self.optimizer.closure_calls() if self._is_papers else 1)
        if self._inner_steps is None:
            return sfo // usual_cost
        first_cost = self._cost(self.optimizer.closure_calls(after_snapshot=True), with_snapshot=True)
        outer_loops, left = divmod(sfo, first_cost + (self._inner_steps - 1) * usual_cost)
        last_steps = 1 + (left - first_cost) // usual_cost if left >= first_cost else 0
        return outer_loops * self._inner_steps + last_steps

    def _cost(self, calls: int, with_snapshot: bool = False) -> int:
        """Returns the SFO calls of a step that calls its closure so often."""
        return calls * self.sampler.batch_size + with_snapshot * self.setting.size

    def can_step(self) -> bool:
        return self.setting.meter.affords(self.next_cost())

    def snapshot_is_due(self) -> bool:
        return snapshot_is_due(self.optimizer, self.taken, self._inner_steps)

    def begin_step(self) -> float:
        """Gives the optimizer the next step's size, and returns that."""
        step_size = self.lr * self._schedule_factor()
        for group in self.optimizer.param_groups:
            group["lr"] = step_size
        first_group = self.optimizer.param_groups[0]
        if "total_steps" in first_group:  # it is set in each step, since a warm start or a new budget changes it
            first_group["total_steps"] = self.taken + self.setting.meter.steps_left(self.next_cost())
        return step_size

    def step(self, closure: Closure) -> Loss:
        """Takes the step, and returns the objective at its start, or None if the module skipped the batch."""
        if self.setting.scaler:
            loss = closure()
            if loss is not None:
                self._step_through_scaler()
            return loss
        if lacks_snapshot(self.optimizer):
            return closure()  # Lightning needs a call, though no step is possible
        return self.optimizer.step(closure)

    def answer(self) -> list[Tensor] | None:
        """Returns the values of `setting.parameters` to evaluate and save, if those are not the iterate."""
        return None

    def pair_counts(self) -> tuple[int, int]:
        """Returns how many pairs had s'y < 0, and how many were damped."""
        return _count_in(self.optimizer, "negative_curvature"), _count_in(self.optimizer, "damped")

    def state_dict(self) -> dict[str, Any]:
        return {"optimizer": self.optimizer.state_dict(), "taken": self.taken}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.optimizer.load_state_dict(state["optimizer"])
        self.taken = state["taken"]

    def optimizer_state(self, state: dict[str, Any]) -> dict[str, Any]:
        """Returns what Lightning would save of the optimizer, with no second copy of what `state` has."""
        return state["optimizer"]

    def _schedule_factor(self) -> float:
        """Returns the schedule's factor on `lr` for the next step."""
        meter = self.setting.meter
        return self.setting.schedule(self.taken + 1, meter.fraction(), meter.fraction(ahead=self.next_cost()))

    def _step_through_scaler(self) -> None:
        """Steps unless a gradient overflowed float16, and adapts the loss's scale."""
        self.setting.scaler.step(self.optimizer)
        self.setting.scaler.update()


def _count_in(optimizer: Any, name: str) -> int:
    """Returns the optimizer's count of this name, or 0. A custom optimizer may use the name for something else."""
    count = getattr(optimizer, name, 0)
    return count if isinstance(count, int) else 0
