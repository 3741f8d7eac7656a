"""The closure that a custom optimizer gets for one step, which sees how the optimizer uses it."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import register_multi_grad_hook
from torch.overrides import TorchFunctionMode, _get_current_function_mode

from sdlbfgs.lightning.objective import Closure, Loss
from sdlbfgs.training.methods.base import Abort, Setting
from sdlbfgs.training.methods.counted_closure import CountedClosure


class Skipped(Abort):
    """The module returned no loss for the batch."""


class _GradientWatch(TorchFunctionMode):
    """Calls a function before each reading of a `.grad`."""

    def __init__(self, before_reading: Callable[[], None]) -> None:
        super().__init__()
        self._before_reading = before_reading

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func == Tensor.grad.__get__:  # type: ignore[union-attr]
            self._before_reading()
        return func(*args, **(kwargs or {}))


class StepClosure:
    """The closure of one step. A gradient that was computed ahead answers the first call, unless the weights moved."""

    def __init__(self, setting: Setting, closure: Closure, cost: int, seed: int) -> None:
        self.weights = setting.objective.weights
        self.start = [weight.clone() for weight in self.weights]
        self._versions = [weight._version for weight in self.weights]
        self.calls = 0
        self.spent_ahead = 0  # SFO calls
        self.moved_first = False  # whether the optimizer moved the weights before its first call
        self.read_first = False  # whether it read a gradient before that
        self._meter = setting.meter
        self._creates_graph = setting.objective.creates_graph
        self._counted = CountedClosure(setting, closure, cost, seed)
        self._ahead: list[Tensor | None] | None = None  # the gradients that were computed ahead, until the first call
        self._watch = ExitStack()

    @property
    def first_loss(self) -> Loss:
        """The loss of the step's first gradient, or None until there has been one."""
        return self._counted.first_loss

    def compute_ahead(self) -> None:
        """Leaves the batch's gradient in each `.grad`, as `loss.backward()` would before the step."""
        self._compute()
        self.spent_ahead = self._counted.last_cost
        with torch.enable_grad():  # a gradient may have a graph
            self._ahead = [None if weight.grad is None else weight.grad.clone() for weight in self.weights]

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Notes whether the optimizer reads a `.grad` before its first call, and computes the gradient if need be."""
        with self._watch:
            self._watch.enter_context(_GradientWatch(self._before_reading))
            yield

    def __call__(self) -> Tensor:
        if isinstance(_get_current_function_mode(), _GradientWatch):
            self._watch.close()  # it has seen enough, and would slow the model
        self.calls += 1
        gradients = self._ahead
        self._ahead = None
        if gradients is not None and self._is_at_start():
            for weight, gradient in zip(self.weights, gradients, strict=True):
                weight.grad = gradient
            return self._as_tensor(self.first_loss)
        if gradients is not None:
            self.moved_first = True
        with _past_the_optimizer():
            return self._as_tensor(self._compute())

    def _is_at_start(self) -> bool:
        """Tells whether the weights are as they were. On a device it waits only if torch has counted no change."""
        if not self.weights[0].is_cpu and self._versions != [weight._version for weight in self.weights]:
            return False
        return all(map(torch.equal, self.weights, self.start))

    def _as_tensor(self, loss: Loss) -> Tensor:
        weight = self.weights[0]
        return loss.to(weight.dtype) if isinstance(loss, Tensor) else weight.new_tensor(loss)

    def _before_reading(self) -> None:
        """Makes sure of a gradient for an optimizer that reads one before it has called the closure."""
        if self.calls:
            return
        self.read_first = True
        if self.first_loss is None:
            with _past_the_optimizer():
                self.compute_ahead()

    def _compute(self) -> float | Tensor:
        loss = self._counted()
        if loss is None:
            raise Skipped
        if self._creates_graph:
            self._count_passes_through_gradient(self._counted.last_cost)
        return loss

    def _count_passes_through_gradient(self, examples: int) -> None:
        """Makes each backward pass through the present gradient cost as many SFO calls as that gradient did."""
        meter = self._meter

        def count(_: Any) -> None:
            if not meter.affords(examples):
                raise Abort
            meter.sfo += examples

        gradients = [weight.grad for weight in self.weights if weight.grad is not None]
        register_multi_grad_hook(gradients, count, mode="any")


@contextmanager
def _past_the_optimizer() -> Iterator[None]:
    """Carries an error of the model's out of the optimizer's step, which must neither catch it nor be blamed."""
    try:
        yield
    except Exception as error:
        raise Abort from error
