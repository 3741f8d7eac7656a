"""The user's closure, as a source of flat gradients."""

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from sdlbfgs.optim.core import clipping
from sdlbfgs.optim.core.errors import ClosureError, NonFiniteError, SkippedBatch, unread
from sdlbfgs.optim.core.flat import FlatParameters, Vector
from sdlbfgs.optim.core.normalizers import Normalizers
from sdlbfgs.optim.core.ranks import groups_of_ddp_models, on_any_rank
from sdlbfgs.optim.core.shards import local
from sdlbfgs.optim.core.side_effects import RandomState

Closure = Callable[[], Any]


class NonFiniteWarning(RuntimeWarning):
    """A step or snapshot met NaN or infinity, and was skipped. The weights and the state are as before.

    Example:
        >>> warnings.simplefilter("error", NonFiniteWarning)  # to stop at the first one instead
    """


@dataclass
class ClosureTraits:
    """What earlier calls showed about one model's closures, so that later calls need not look again."""

    normalizers: Normalizers = field(default_factory=Normalizers)
    zeroes_gradients: bool = False
    may_edit_gradients: bool = True
    was_warned: bool = False  # of clipping
    may_use_ddp: bool = True
    ddp_group: Any = None

    @classmethod
    def of_own_closures(cls) -> "ClosureTraits":
        return cls(zeroes_gradients=True, may_edit_gradients=False, may_use_ddp=False)


class Oracle:
    """Evaluates one batch at the points that one step needs.

    Only the first call leaves its mark on the model. The others draw the same random numbers, so that dropout does
    not enter a gradient difference, are clipped by the same factor, and leave running statistics as they were.
    """

    def __init__(
        self, parameters: FlatParameters, closure: Closure, traits: ClosureTraits, decays: Sequence[float] = ()
    ) -> None:
        """`decays` has each tensor's weight decay, whose gradient is added to the closure's."""
        self.parameters = parameters
        self.loss: Any = None  # of the first call, at the point where the step began
        self._closure, self._traits, self._decays = closure, traits, decays
        self._random_state: RandomState | None = None
        self.first_loss = 0.0  # the same as a number, once `read_finite` has read it
        self._losses: list[Tensor | float] = []
        self._read_losses: list[float] = []
        self._first_clipped: tuple[float | None, Tensor] | None = None  # the factor, and the gradient

    def gradient(self, out: Vector) -> Any:
        """Writes the batch's gradient at the parameters' present values. Returns what the closure did."""
        if self._random_state is None:
            self._random_state = RandomState(self.parameters.device)
            self.loss, _ = self._call(out)
            return self.loss
        self._random_state.restore()
        return self._call_unseen(out) if self._traits.zeroes_gradients else self._call_and_test_zeroing(out)

    def gradient_at(self, point: Vector, out: Vector, back_to: Vector) -> None:
        self.parameters.write(point)
        self.gradient(out)
        self.parameters.write(back_to)

    def measure(self, out: Vector, counts_below: float | None = None) -> Any:
        """A call that is no training step, unless its loss is below `counts_below`. Returns that loss."""
        self.loss = self._call_unseen(out, counts_below)
        return self.loss

    def read_finite(self, *terms: Tensor) -> list[float]:
        """Reads these terms of inner products, with the losses, and raises unless all are finite.

        It comes after a step's last call, since under DDP all ranks must make as many, and then agree.
        """
        numbers = self.parameters.space.read(*terms, *self._losses)
        if on_any_rank(not all(map(math.isfinite, numbers)), self._traits.ddp_group, self.parameters.device):
            raise NonFiniteError
        self._read_losses = numbers[len(terms) :]
        self.first_loss = self._read_losses[0]
        return numbers[: len(terms)]

    @property
    def calls(self) -> int:
        return len(self._losses)

    def shared_losses(self) -> list[float]:
        """Returns each call's loss as its mean over the ranks, once `read_finite` has read them."""
        if group := self.parameters.space.group:  # over which they were summed
            return [loss / group.size() for loss in self._read_losses]
        if group := self._traits.ddp_group:
            losses = torch.tensor(self._read_losses, dtype=self.parameters.dtype, device=self.parameters.device)
            dist.all_reduce(losses, group=group)
            return (losses / group.size()).tolist()
        return self._read_losses

    def decay_penalty(self) -> float:
        """Returns the term that the groups' weight decay adds to the loss, at the present weights."""
        return self.parameters.decay_penalty(self._decays) if any(self._decays) else 0.0

    def _call(self, out: Vector) -> tuple[Any, int]:
        traits, raw = self._traits, None
        if traits.may_edit_gradients or traits.may_use_ddp:
            loss, raw = self._watched_closure()
        else:
            with torch.enable_grad():
                loss = self._closure()
        if not (gradients := self.parameters.read_gradient(out)):
            if loss is None:
                raise SkippedBatch
            raise ClosureError("The closure left no gradient. It must call loss.backward() before it returns.")
        traits.may_use_ddp, traits.may_edit_gradients = False, bool(raw and raw.were_edited())
        if raw and traits.may_edit_gradients:
            self._clip_as_at_first(out.flat, None if traits.ddp_group else raw.factor(self.parameters))
        if any(self._decays):
            self.parameters.add_decay(out, self._decays)
        self._losses.append(unread(loss))
        return loss, gradients

    def _watched_closure(self) -> tuple[Any, clipping.RawGradients]:
        traits, raw, groups = self._traits, clipping.RawGradients(), []
        with ExitStack() as stack, torch.enable_grad():
            stack.enter_context(clipping.after_backward(self.parameters.tensors, raw.note))
            if self.parameters.space.group:
                stack.enter_context(clipping.CountingEdits())
            if traits.may_use_ddp and dist.is_available() and dist.is_initialized():
                groups = stack.enter_context(groups_of_ddp_models())
            loss = self._closure()
        traits.ddp_group = groups[0] if groups else traits.ddp_group
        return loss, raw

    def _clip_as_at_first(self, gradient: Tensor, factor: float | None) -> None:
        if self._first_clipped is None:
            self._first_clipped = factor, gradient.clone()
            return
        first_factor, first_gradient = self._first_clipped
        if first_factor and factor:
            if not math.isclose(first_factor, factor, rel_tol=1e-6):
                gradient.mul_(first_factor / factor)
        elif not self._traits.was_warned and clipping.look_clipped(first_gradient, gradient, self.parameters.space):
            self._traits.was_warned = True
            warnings.warn(clipping.WARNING, RuntimeWarning, stacklevel=2)

    def _call_unseen(self, out: Vector, counts_below: float | None = None) -> Any:
        normalizers = self._traits.normalizers
        if not normalizers.may_exist:
            return self._call(out)[0]
        normalizers.search_once(self._closure, self.parameters.tensors)
        with normalizers.held() as saved:
            loss, gradients = self._call(out)
            normalizers.learn_from_call(saved, used_all_parameters=gradients == len(self.parameters.tensors))
            if counts_below is not None and loss < counts_below:
                saved.clear()
        return loss

    def _call_and_test_zeroing(self, out: Vector) -> Any:
        """Marks a gradient with a huge number. A closure that adds to old gradients leaves the mark there."""
        dense = (p for p in self.parameters.tensors if p.grad is not None and not p.grad.is_sparse)
        if (tensor := next((p for p in dense if local(p).numel()), None)) is None:
            return self._call_unseen(out)
        marked, seen = _first_of_gradient(tensor), []
        mark = marked.fill_(torch.finfo(marked.dtype).max / 2).item()
        try:  # right after backward too, since clipping would erase the mark
            with clipping.after_backward([tensor], lambda p: seen.append(_first_of_gradient(p).item())):
                loss = self._call_unseen(out)
            seen.append(_first_of_gradient(tensor).item())
        finally:
            marked.masked_fill_(marked == mark, 0)
        if mark in seen:
            raise ClosureError(
                "The closure must call zero_grad() and then loss.backward(), since a step calls it more than once. "
                "To accumulate gradients, loop over the small batches inside the closure. Lightning's "
                "accumulate_grad_batches cannot work."
            )
        self._traits.zeroes_gradients = True
        return loss


def _first_of_gradient(tensor: Tensor) -> Tensor:
    return local(tensor).new_zeros(()).real if tensor.grad is None else local(tensor.grad)[(0,) * tensor.dim()].real
