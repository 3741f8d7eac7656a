"""Any torch optimizer, as a plan. A step is one call of its `step`, which may call the closure any number of times."""

import inspect
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from sdlbfgs.data.sampler import BatchSampler
from sdlbfgs.errors import UserError, reason_and_place
from sdlbfgs.models.base import Problem
from sdlbfgs.optim.core.refusals import check_version
from sdlbfgs.optim.core.side_effects import own_random_numbers
from sdlbfgs.training.methods.foreign_state import restore, snapshot
from sdlbfgs.training.methods.plans import Abort, BatchPlan, Diverged
from sdlbfgs.training.methods.schedules import Schedule

SNAPSHOTS_FROM = 50  # calls before the budget's end, from where a step may have to be undone


class _GradientWatch(TorchFunctionMode):
    """Sees whether a `.grad` is read."""

    was_read = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.was_read |= func == Tensor.grad.__get__  # type: ignore[union-attr]
        return func(*args, **(kwargs or {}))


class _Closure:
    """Of one step. A gradient that was computed ahead answers the first call, unless the weights have moved."""

    def __init__(self, problem: Problem, objective: Callable[[], float], cost: int, seed: int) -> None:
        self.start = [weight.clone() for weight in problem.weights]
        self.calls, self.moved_first = 0, False
        self.watch, self.read_first = _GradientWatch(), False
        self._problem, self._objective, self._cost, self._seed = problem, objective, cost, seed
        self._ahead: float | None = None

    def compute_ahead(self) -> None:
        self._ahead = self._compute()
        self._give_gradient()

    def __call__(self) -> Tensor:
        if not self.calls:
            self.read_first = self.watch.was_read
        self.calls += 1
        value, self._ahead = self._ahead, None
        if value is not None and not all(map(torch.equal, self._problem.weights, self.start)):
            value, self.moved_first = None, True
        try:
            value = self._compute() if value is None else value
        except Exception as error:
            raise Abort from error
        self._give_gradient()
        return self._problem.flat_gradient.new_tensor(value)

    def _compute(self) -> float:
        if not self._problem.meter.affords(self._cost):
            raise Abort
        with own_random_numbers(self._problem.device, self._seed):  # each call sees the same dropout
            value = self._objective()
        if self.calls <= 1 and not self.moved_first and not math.isfinite(value):
            raise Diverged
        return value

    def _give_gradient(self) -> None:
        """In new tensors, as after `zero_grad` and `backward`, since the optimizer may have kept the last ones."""
        weights = self._problem.weights
        parts = self._problem.flat_gradient.split([weight.numel() for weight in weights])
        for weight, part in zip(weights, parts, strict=True):
            weight.grad = part.view_as(weight).clone()


class CustomPlan(BatchPlan):
    def __init__(
        self, problem: Problem, optimizer: Any, sampler: BatchSampler, schedule: Schedule, full_batch: bool, seed: int
    ) -> None:
        super().__init__(problem, optimizer, sampler, schedule)
        self._full_batch, self._seed = full_batch, seed
        self._cost = problem.dataset.size if full_batch else sampler.batch_size
        self._takes_closure = bool(inspect.signature(optimizer.step).parameters)
        self._has_modes = all(callable(getattr(optimizer, mode, None)) for mode in ("train", "eval"))
        # Whether it wants a gradient before its step, as after `loss.backward()`. The first step shows that.
        self._wants_gradient: bool | None = None
        self._gradients_a_step: list[int] = []  # the least and the most so far
        if self._has_modes:
            optimizer.train()

    def next_cost(self) -> int:
        return min(self._gradients_a_step, default=1) * self._cost

    @torch.no_grad()
    def advance(self) -> bool:
        meter, weights = self.problem.meter, self.problem.weights
        if not meter.affords(self.next_cost()):
            return False
        began, closure = meter.sfo, self._closure()
        reach = max(SNAPSHOTS_FROM, 2 * max(self._gradients_a_step, default=0)) * self._cost
        may_be_cut = meter.max_sfo is not None and began + reach > meter.max_sfo
        before = snapshot(self.optimizer, weights) if may_be_cut else None
        factor = self._factor(self.next_cost())
        self.before_step(self.lr * factor)
        try:
            self._step(closure, factor)
        except Abort as abort:
            if abort.__cause__:
                raise abort.__cause__ from None
            torch._foreach_copy_(weights, closure.start)
            if before:
                restore(self.optimizer, weights, before, strict=False)
            return False
        counts = [*self._gradients_a_step, (meter.sfo - began) // self._cost]
        self._gradients_a_step = [min(counts), max(counts)]
        self.taken += 1
        return True

    def _closure(self) -> _Closure:
        objective, number = (self.problem.full_closure, 0) if self._full_batch else (self._next_closure(), self.taken)
        return _Closure(self.problem, objective, self._cost, self._seed_of(number, self.problem.ranks.rank + 1))

    def _seed_of(self, step: int, stream: int) -> int:
        return hash((self._seed, step, stream))

    def _step(self, closure: _Closure, factor: float) -> None:
        if self._wants_gradient is False:
            self.problem.zero_grad()
            self._call_step(closure, factor)
            if closure.calls:
                return
            self._wants_gradient = True
        closure.compute_ahead()
        with closure.watch if self._wants_gradient is None else nullcontext():
            self._call_step(closure, factor)
        if self._wants_gradient is None:
            self._wants_gradient = not closure.calls or (closure.read_first and closure.moved_first)
            if closure.moved_first and not self._wants_gradient:
                self.problem.meter.sfo -= self._cost  # it never saw the gradient that was computed ahead

    def _call_step(self, closure: _Closure, factor: float) -> None:
        """Each group's `lr` is scaled only for the step, so that an optimizer may adapt its own."""
        step: Callable[..., Any] = self.optimizer.step
        groups = [(group, group["lr"]) for group in self.optimizer.param_groups if group.get("lr") and factor != 1]
        for group, lr in groups:
            group["lr"] = lr * factor
        try:
            # All ranks must take the same step, even if it is a random one.
            with own_random_numbers(self.problem.device, self._seed_of(self.taken, 0)), torch.enable_grad():
                step(*[closure] * self._takes_closure)
        except Exception as error:
            raise UserError(
                f"The optimizer failed in step {self.taken + 1:,} ({reason_and_place(error)}). Check its keys and code."
            ) from error
        for group, lr in groups:
            group["lr"] = lr if group["lr"] == lr * factor else group["lr"] / factor

    @contextmanager
    def showing_answer(self) -> Iterator[bool]:
        """A schedule-free optimizer's `eval` and `train` do not undo each other to the bit."""
        if not self._has_modes:
            yield False
            return
        optimizer: Any = self.optimizer
        iterate = [weight.detach().clone() for weight in self.problem.weights]
        optimizer.eval()
        try:
            yield True
        finally:
            optimizer.train()
            with torch.no_grad():
                torch._foreach_copy_(self.problem.weights, iterate)

    def pair_counts(self) -> tuple[int, int]:
        negative, damped = (count if isinstance(count, int) else 0 for count in super().pair_counts())
        return negative, damped

    def state_dict(self) -> dict[str, Any]:
        return {
            "format_version": 1,
            "optimizer": snapshot(self.optimizer, self.problem.weights),
            "taken": self.taken,
            "wants_gradient": self._wants_gradient,
            "gradients_a_step": self._gradients_a_step,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        check_version(state, 1)
        restore(self.optimizer, self.problem.weights, state["optimizer"])
        self.taken, self._wants_gradient = state["taken"], state["wants_gradient"]
        self._gradients_a_step = state["gradients_a_step"]
