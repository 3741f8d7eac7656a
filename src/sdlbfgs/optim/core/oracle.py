"""The user's closure, as a source of flat gradients."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch

from sdlbfgs.optim.core.flat import FlatParameters, Vector
from sdlbfgs.optim.core.side_effects import RandomState, held_statistics

Closure = Callable[[], Any]


class NonFiniteWarning(RuntimeWarning):
    """A step or snapshot met NaN or infinity, and was skipped. The weights and the state are as before."""


class NonFiniteError(ArithmeticError):
    """The engine's own signal for what users see as a `NonFiniteWarning`."""


class ClosureError(RuntimeError):
    """The closure breaks its contract, wherever it is called."""


def may_back_off(error: Exception) -> bool:
    """Whether a shorter step might avoid the error. Only its message tells that a CPU is out of memory."""
    is_out_of_memory = any(words in str(error) for words in ("out of memory", "can't allocate memory"))
    return not is_out_of_memory and not isinstance(error, MemoryError | torch.OutOfMemoryError | ClosureError)


@dataclass
class Habits:
    """What earlier calls showed about one model's closures, so that later calls need not look again."""

    may_keep_statistics: bool = True
    zeroes_gradients: bool = False


class Oracle:
    """Evaluates one batch at the points that one step needs.

    Only the first call leaves its mark on the model. The others draw the same random numbers, so that dropout does
    not enter a gradient difference, and leave running statistics as they were.
    """

    def __init__(self, parameters: FlatParameters, closure: Closure, habits: Habits) -> None:
        self.parameters = parameters
        self.loss: Any = None  # of the first call, at the point where the step began
        self._closure, self._habits = closure, habits
        self._random_state: RandomState | None = None

    def gradient(self, out: Vector) -> Any:
        """Writes the batch's gradient at the parameters' present values. Returns what the closure did."""
        if self._random_state is None:
            self._random_state = RandomState(self.parameters.device)
            self.loss, _ = self._call(out)
            return self.loss
        self._random_state.restore()
        return self._call_unseen(out) if self._habits.zeroes_gradients else self._call_and_test_zeroing(out)

    def gradient_at(self, point: Vector, out: Vector, back_to: Vector) -> None:
        self.parameters.write(point)
        self.gradient(out)
        self.parameters.write(back_to)

    def measure(self, out: Vector, counts_below: float | None = None) -> Any:
        """A call that is no training step, unless its loss is below `counts_below`. Returns that loss."""
        self.loss = self._call_unseen(out, counts_below)
        return self.loss

    def _call(self, out: Vector) -> tuple[Any, int]:
        with torch.enable_grad():
            loss = self._closure()
        if not (gradients := self.parameters.read_gradient(out)):
            raise ClosureError("The closure left no gradient. It must call loss.backward() before it returns.")
        return loss, gradients

    def _call_unseen(self, out: Vector, counts_below: float | None = None) -> Any:
        if not self._habits.may_keep_statistics:
            return self._call(out)[0]
        with held_statistics() as layers:
            loss, gradients = self._call(out)
            # A parameter with no gradient may lie on a branch that has such a layer and did not run.
            self._habits.may_keep_statistics = bool(layers) or gradients < len(self.parameters.tensors)
            if counts_below is not None and loss < counts_below:
                layers.clear()
        return loss

    def _call_and_test_zeroing(self, out: Vector) -> Any:
        """Marks a gradient with a huge number. A closure that adds to old gradients leaves the mark there."""
        for tensor, part in zip(self.parameters.tensors, out.parts, strict=True):
            if tensor.grad is not None and not tensor.grad.is_sparse and tensor.numel():
                marked, copied = tensor.grad[(0,) * tensor.dim()].real, part.view(-1)[0]
                break
        else:
            return self._call_unseen(out)
        mark = marked.fill_(torch.finfo(marked.dtype).max / 2).item()
        try:
            loss = self._call_unseen(out)
        finally:
            marked.masked_fill_(marked == mark, 0)
        if copied == mark:
            raise ClosureError(
                "The closure must call zero_grad() and then loss.backward(), since a step calls it more than once. "
                "To accumulate gradients, loop over the small batches inside the closure. Lightning's "
                "accumulate_grad_batches cannot work."
            )
        self._habits.zeroes_gradients = True
        return loss
