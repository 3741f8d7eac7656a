"""A method is an optimizer with all that a run must know of it: its batches, its step size and what a step costs."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

from torch import Tensor, nn

from sdlbfgs.data.sampler import BatchSampler
from sdlbfgs.errors import UserError
from sdlbfgs.lightning.examples import Pieces
from sdlbfgs.lightning.objective import Closure, Loss, Objective
from sdlbfgs.lightning.training import lacks_snapshot, snapshot_is_due
from sdlbfgs.optim.paper.base import EngineOptimizer
from sdlbfgs.training.methods.groups import Group, GroupRates
from sdlbfgs.training.methods.meter import Meter
from sdlbfgs.training.methods.schedules import Schedule

SPENT = "The budget is spent."
MAIN_BATCHES = 1  # a random stream of the run's seed


class Diverged(Exception):
    """The objective or its gradient stopped being finite, or has blown up beyond recovery."""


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
    groups: list[Group]  # with frozen parameters too, for an optimizer that can train them once they thaw
    objective: Objective
    meter: Meter
    size: int  # the number of training examples
    steps_a_pass: int  # or 0 if that is not known
    no_finite_sum: str | None  # why there is no full gradient, with the remedy
    pieces_of: Callable[[Tensor | None, int], Pieces]  # takes the examples' indices, or None for all, and a draw
    schedule: Schedule
    batch_size: int
    accumulates: int  # batches in a step
    seed: int
    scaler: Any  # the `GradScaler` of 16-mixed precision, or None
    random_stream: int = MAIN_BATCHES

    @property
    def parameters(self) -> list[Tensor]:
        """All that the optimizer holds. A callback may add to them."""
        return self.objective.held

    def for_optimizer(self, names: dict[int, str] | None = None) -> list[Any]:
        """Returns an optimizer's first argument. With `names`, by their ids, it has named parameters."""
        lists = [[(names[id(each)], each) if names else each for each in group.params] for group in self.groups]
        return lists[0] if len(lists) == 1 else [{"params": each} for each in lists]

    def require_finite_sum(self) -> None:
        if self.no_finite_sum:
            raise UserError(f"This optimizer needs full gradients, and {self.no_finite_sum}")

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
    keeps_module_itself = False  # whether it decides which call of a step leaves its mark on the module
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
        self.batch_size = min(setting.batch_size * setting.accumulates, setting.size or sys.maxsize)  # of a whole step
        self.next_examples = self.batch_size  # a user's loader may have a batch of another size
        self._inner_steps = inner_steps
        self._rates = GroupRates(optimizer, setting.groups)

    @cached_property
    def sampler(self) -> BatchSampler:
        """The sampler of a run that draws its batches."""
        return BatchSampler(self.setting.size, self.batch_size, (self.setting.seed, self.setting.random_stream))

    def prepare(self) -> None:
        """Builds the optimizer's engine, and compiles its kernels, before the clock starts."""
        getattr(self.optimizer, "next_closure_calls", None)  # reading this property builds the engine

    def next_cost(self) -> int:
        """Returns the SFO calls of the next step, or the fewest that it can take."""
        if self.snapshot_is_due():
            return self._cost(self._calls(after_snapshot=True)) + self.setting.size
        return self._cost(self.optimizer.next_closure_calls if self._is_papers else 1)

    def steps_within(self, sfo: int) -> int:
        """Returns how many steps so many SFO calls pay for from the start, or the most that they can."""
        usual_cost = self._calls() * self._mean_examples()
        if self._inner_steps is None:
            return int(sfo // usual_cost)
        first_cost = self._calls(after_snapshot=True) * self._mean_examples() + self.setting.size
        outer_loops, left = divmod(sfo, first_cost + (self._inner_steps - 1) * usual_cost)
        last_steps = 1 + (left - first_cost) // usual_cost if left >= first_cost else 0
        return int(outer_loops * self._inner_steps + last_steps)

    def _calls(self, after_snapshot: bool = False) -> int:
        """Returns how often a step calls its closure as a rule."""
        return self.optimizer.closure_calls(after_snapshot) if self._is_papers else 1

    def _cost(self, calls: int) -> int:
        """Returns the SFO calls of the next step, if it calls its closure so often."""
        return calls * self.next_examples

    def _mean_examples(self) -> Fraction:
        """Returns the examples of a step on average, since a pass through a user's loader may end on a short one."""
        setting = self.setting
        return (
            min(Fraction(setting.size, setting.steps_a_pass), Fraction(self.batch_size))
            if setting.steps_a_pass
            else Fraction(self.batch_size)
        )

    def can_step(self) -> bool:
        return self.setting.meter.affords(self.next_cost())

    def snapshot_is_due(self) -> bool:
        return snapshot_is_due(self.optimizer, self.taken, self._inner_steps)

    def begin_step(self) -> float:
        """Gives the optimizer the next step's size, and returns that."""
        step_size = self.lr * self._schedule_factor()
        self._rates.set(step_size)
        first_group = self.optimizer.param_groups[0]
        if "total_steps" in first_group:  # it is set in each step, since a warm start or a new budget changes it
            steps_left = self.setting.meter.steps_left(self.next_cost() * self._mean_examples() / self.next_examples)
            first_group["total_steps"] = steps_left and self.taken + steps_left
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
        return {"optimizer": self.optimizer.state_dict(), "taken": self.taken, "ratios": self._rates.ratios}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.optimizer.load_state_dict(state["optimizer"])
        self.taken = state["taken"]
        self._rates.ratios = list(state["ratios"])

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
