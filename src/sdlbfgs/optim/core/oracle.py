"""Turns the user's closure into a source of flat gradients."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from sdlbfgs.optim.core import clipping
from sdlbfgs.optim.core.branchless import Flag, Scalar, are_finite, may_fail, may_hold, negated, ratio, scaled, where
from sdlbfgs.optim.core.errors import ClosureError, NonFiniteError, SkippedBatch, as_scalar
from sdlbfgs.optim.core.flat import FlatParameters, Vector
from sdlbfgs.optim.core.normalizers import Normalizers
from sdlbfgs.optim.core.ranks import groups_of_ddp_models
from sdlbfgs.optim.core.scalars import Space
from sdlbfgs.optim.core.shards import local
from sdlbfgs.optim.core.side_effects import RandomState

Closure = Callable[[], Any]
_CPU = torch.device("cpu")


class NonFiniteWarning(RuntimeWarning):
    """Warns that a step or a snapshot met NaN or infinity, and was skipped. The weights and the state are as before.

    On a GPU, the paper's classes give it a few steps late.

    Examples:
        To stop at the first one instead, make it an error.

        >>> import warnings
        >>> warnings.simplefilter("error", NonFiniteWarning)
    """


@dataclass
class ClosureTraits:
    """A record of what earlier calls showed about one model's closures, so that later calls need not look again."""

    normalizers: Normalizers = field(default_factory=Normalizers)
    zeroes_gradients: bool = False  # true once a call has shown it
    may_edit_gradients: bool = True  # after backward, as clipping does
    has_warned_of_clipping: bool = False
    may_use_ddp: bool = True  # until the first call has been watched
    ddp_group: Any = None
    may_draw_on_device: bool = True  # false while a CUDA graph is recorded, which forbids reading the generator

    @classmethod
    def of_own_closures(cls) -> "ClosureTraits":
        """Returns the traits of a closure that this package wrote, which need no checking."""
        return cls(zeroes_gradients=True, may_edit_gradients=False, may_use_ddp=False)

    def warn_if_clipped(self, looks_clipped: bool) -> None:
        if looks_clipped and not self.has_warned_of_clipping:
            self.has_warned_of_clipping = True
            warnings.warn(clipping.WARNING, RuntimeWarning, stacklevel=2)

    def refuse_if_accumulating(self, keeps_gradients: bool) -> None:
        self.zeroes_gradients = not keeps_gradients
        if keeps_gradients:
            raise ClosureError(
                "The closure must call zero_grad() and then loss.backward(), since a step calls it more than once. "
                "To accumulate gradients, loop over the small batches inside the closure. Lightning's "
                "accumulate_grad_batches cannot work."
            )


class Oracle:
    """Evaluates one batch at the points that one step needs.

    Only the first call leaves its mark on the model. The others draw the same random numbers, so that dropout does
    not enter a gradient difference, are clipped by the same factor, and leave running statistics as they were.
    """

    def __init__(
        self, parameters: FlatParameters, closure: Closure, traits: ClosureTraits, decays: Sequence[float] = ()
    ) -> None:
        """Wraps a closure. `decays` has each tensor's weight decay, whose gradient is added to the closure's."""
        self.parameters = parameters
        self.loss: Any = None  # what the first call returned, at the point where the step began
        self.first_loss: Scalar = 0.0  # the same as a number, once `read_finite` has read it
        self.is_finite: Flag = True  # it can be false only as a tensor, since a number that is read raises at once
        self._closure = closure
        self._traits = traits
        self._decays = decays
        self._random_state: RandomState | None = None  # before the first call
        self._losses: list[Tensor | float] = []  # of each call; on a device they are yet to be read
        self._read_losses: list[Scalar] = []
        self._first_clipped: tuple[Scalar, Tensor] | None = None  # the first call's factor and gradient

    def gradient(self, out: Vector) -> Any:
        """Writes the batch's gradient at the parameters' present values. Returns the closure's result."""
        if self._random_state is None:
            self._random_state = RandomState(self.parameters.device if self._traits.may_draw_on_device else _CPU)
            self.loss, _ = self._call(out)
            return self.loss
        self._random_state.restore()
        if self._traits.zeroes_gradients:
            return self._call_unseen(out)
        return self._call_and_test_zeroing(out)

    def gradient_at(self, point: Vector, out: Vector, back_to: Vector) -> None:
        """Writes the batch's gradient at `point`, and then sets the parameters to `back_to`."""
        self.parameters.write(point)
        self.gradient(out)
        self.parameters.write(back_to)

    def measure(self, out: Vector, counts_below: float | None = None) -> Any:
        """Writes the gradient and returns the loss, by a call that leaves the running statistics as they were.

        If the loss is below `counts_below`, the call counts as a training step, and they advance.
        """
        self.loss = self._call_unseen(out, counts_below)
        return self.loss

    def read_finite(self, *terms: Tensor) -> list[Scalar]:
        """Returns these terms of inner products as numbers, and requires that they and all the losses are finite.

        Call it after a step's last call of the closure, since under DDP all ranks must make as many, and then agree.
        """
        place = self.parameters.place
        numbers = place.sums(self.parameters.space, *terms, *self._losses)
        is_finite = are_finite(*numbers)
        if group := self._traits.ddp_group:
            is_finite = place.sums(Space(group), negated(is_finite))[0] == 0
        self._require(is_finite)
        self._read_losses = numbers[len(terms) :]
        self.first_loss = self._read_losses[0]
        return numbers[: len(terms)]

    def require_finite(self, number: Scalar) -> None:
        """Requires that a number is finite, which must be the same on all ranks."""
        self._require(are_finite(number))

    def _require(self, is_finite: Flag) -> None:
        """Raises for a number that has been read, and notes in `is_finite` one that stays on the device."""
        if is_finite is False:
            raise NonFiniteError
        self.is_finite = is_finite if self.is_finite is True else self.is_finite & is_finite

    @property
    def calls(self) -> int:
        return len(self._losses)

    def shared_losses(self) -> list[Scalar]:
        """Returns each call's loss as its mean over the ranks, once `read_finite` has read them."""
        if group := self.parameters.space.group:  # `read_finite` has summed them over its ranks
            return [loss / group.size() for loss in self._read_losses]
        if group := self._traits.ddp_group:
            return [loss / group.size() for loss in self.parameters.place.sums(Space(group), *self._read_losses)]
        return self._read_losses

    def decay_penalty(self) -> Scalar:
        """Returns the term that the groups' weight decay adds to the loss, at the present weights."""
        return self.parameters.decay_penalty(self._decays) if any(self._decays) else 0.0

    def _call(self, out: Vector) -> tuple[Any, int]:
        """Calls the closure and writes the gradient. Returns the loss, and how many parameters got a gradient."""
        traits = self._traits
        raw = None
        if traits.may_edit_gradients or traits.may_use_ddp:
            loss, raw = self._call_and_watch()
        else:
            with torch.set_grad_enabled(True):
                loss = self._closure()
        num_gradients = self.parameters.read_gradient(out)
        if not num_gradients:
            if loss is None:
                raise SkippedBatch
            raise ClosureError("The closure left no gradient. It must call loss.backward() before it returns.")
        traits.may_use_ddp = False
        traits.may_edit_gradients = raw is not None and raw.were_edited()
        if raw and traits.may_edit_gradients:
            # DDP averages the gradients after they were noted, which hides the factor.
            factor = 0.0 if traits.ddp_group else raw.clipping_factor(self.parameters)
            self._clip_as_at_first(out.flat, factor)
        if any(self._decays):
            self.parameters.add_decay(out, self._decays)
        self._losses.append(as_scalar(loss))
        return loss, num_gradients

    def _call_and_watch(self) -> tuple[Any, clipping.RawGradients]:
        """Calls the closure and notes any DDP model in it. Returns the loss, and the gradients before any edit."""
        raw = clipping.RawGradients()
        ddp_groups = []
        with ExitStack() as stack, torch.enable_grad():
            stack.enter_context(clipping.after_backward(self.parameters.tensors, raw.note))
            if self.parameters.space.group:
                stack.enter_context(clipping.CountingEdits())
            if self._traits.may_use_ddp and dist.is_available() and dist.is_initialized():
                ddp_groups = stack.enter_context(groups_of_ddp_models())
            loss = self._closure()
        if ddp_groups:
            self._traits.ddp_group = ddp_groups[0]
        return loss, raw

    def _clip_as_at_first(self, gradient: Tensor, factor: Scalar) -> None:
        """Rescales a clipped gradient to the first call's factor, or warns once if a factor is unknown, and so 0."""
        if self._first_clipped is None:
            self._first_clipped = factor, gradient.clone()
            return
        first_factor, first_gradient = self._first_clipped
        are_known = (first_factor > 0) & (factor > 0)
        change = ratio(first_factor, factor)
        differs = are_known & (abs(change - 1) > 1e-6)
        if may_hold(differs):
            scaled(gradient, where(differs, change, 1.0), out=gradient)
        if may_fail(are_known) and not self._traits.has_warned_of_clipping:
            looks_clipped = clipping.look_clipped(first_gradient, gradient, self.parameters.space)
            self.parameters.place.tell(looks_clipped & negated(are_known), self._traits.warn_if_clipped)

    def _call_unseen(self, out: Vector, counts_below: float | None = None) -> Any:
        """Calls the closure, and puts the running statistics back unless the loss is below `counts_below`."""
        normalizers = self._traits.normalizers
        if not normalizers.may_exist:
            return self._call(out)[0]
        normalizers.search_once(self._closure, self.parameters.tensors)
        with normalizers.held() as saved:
            loss, num_gradients = self._call(out)
            normalizers.learn_from_call(saved, used_all_parameters=num_gradients == len(self.parameters.tensors))
            if counts_below is not None and loss < counts_below:
                saved.clear()
        return loss

    def _call_and_test_zeroing(self, out: Vector) -> Any:
        """Calls the closure, and raises if it adds to the old gradients.

        It marks one element of a gradient with a huge number, which only zeroing removes.
        """
        tensor = next(filter(_has_dense_gradient, self.parameters.tensors), None)
        if tensor is None:
            return self._call_unseen(out)
        marked = _first_of_gradient(tensor)
        mark = torch.finfo(marked.dtype).max / 2
        marked.fill_(mark)
        seen = []

        def look(tensor: Tensor) -> None:
            seen.append(_first_of_gradient(tensor) == mark)

        try:
            with clipping.after_backward([tensor], look):  # clipping may erase the mark before the closure returns
                loss = self._call_unseen(out)
            look(tensor)
        finally:
            marked.masked_fill_(marked == mark, 0)
        self._traits.zeroes_gradients = True  # on a device, the answer comes some steps later
        self.parameters.place.tell(torch.stack(seen).any(), self._traits.refuse_if_accumulating)
        return loss


def _has_dense_gradient(tensor: Tensor) -> bool:
    return tensor.grad is not None and not tensor.grad.is_sparse and local(tensor).numel() > 0


def _first_of_gradient(tensor: Tensor) -> Tensor:
    """Returns a view of the real part of the gradient's first element on this rank, or 0 if there is no gradient."""
    if tensor.grad is None:
        return local(tensor).new_zeros(()).real
    return local(tensor.grad)[(0,) * tensor.dim()].real
