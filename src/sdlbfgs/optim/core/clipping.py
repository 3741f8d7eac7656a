"""Detects that a closure clips its gradients, which would scale the two gradients of a pair differently."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from sdlbfgs.optim.core.branchless import Scalar, ratio, where
from sdlbfgs.optim.core.flat import FlatParameters
from sdlbfgs.optim.core.scalars import Space
from sdlbfgs.optim.core.shards import is_sharded

SAME = 1e-4  # two numbers that differ by less than this share differ by rounding
WARNING = (
    "The closure seems to clip its gradients, in a way that cannot be undone: by value, in parts, or under DDP. "
    "Their differences then measure no curvature, and the run may diverge. Remove the clipping, or use AutoSOAP."
)


@contextmanager
def after_backward(tensors: Sequence[Tensor], note: Callable[[Tensor], None]) -> Iterator[None]:
    """Calls `note` on a parameter whenever `backward` has added to its gradient."""
    with ExitStack() as hooks:
        for tensor in tensors:
            if tensor.is_leaf:
                hooks.enter_context(tensor.register_post_accumulate_grad_hook(note))
        yield


class CountingEdits(TorchFunctionMode):
    """Raises the version of each `DTensor` that an in-place operation on a list changes.

    torch clips by such operations, and they leave a `DTensor`'s version as it was.
    """

    def __torch_function__(self, func: Callable, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name.startswith("_foreach_") and name.endswith("_"):
            torch.autograd.graph.increment_version([tensor for tensor in args[0] if is_sharded(tensor)])
        return func(*args, **(kwargs or {}))


class RawGradients:
    """A copy of the gradients as `backward` left them."""

    def __init__(self) -> None:
        self._copies: dict[Tensor, Tensor] = {}  # by parameter
        self._versions: dict[Tensor, int] = {}

    def note(self, tensor: Tensor) -> None:
        if tensor.grad is not None:
            self._copies[tensor] = tensor.grad.detach().clone()
            self._versions[tensor] = tensor.grad._version

    def were_edited(self) -> bool:
        """Tells whether any gradient has been written to since. Clipping does so even where it changes no value."""
        return any(p.grad is not None and p.grad._version != version for p, version in self._versions.items())

    def clipping_factor(self, parameters: FlatParameters) -> Scalar:
        """Returns the factor by which the closure has shrunk all gradients, or 0 if it did anything else."""
        raw = parameters.new_vector()
        edited = parameters.new_vector()
        # Both vectors have zeros for a gradient that only one of them would have.
        parameters.read_gradient(raw, [None if p.grad is None else self._copies.get(p) for p in parameters.tensors])
        parameters.read_gradient(edited, [p.grad if p in self._copies else None for p in parameters.tensors])
        space = parameters.space
        terms = space.term(edited.flat, edited.flat), space.term(edited.flat, raw.flat), space.term(raw.flat, raw.flat)
        edited_squares, overlap, raw_squares = parameters.place.sums(space, *terms)
        factor = ratio(overlap, raw_squares)
        rounding = max(SAME, *(2 * torch.finfo(p.dtype).eps for p in self._copies))
        unexplained = edited.flat - factor * raw.flat
        is_explained = parameters.dot(unexplained, unexplained) <= rounding**2 * edited_squares
        return where(is_explained & (factor > 0) & (factor <= 1 + rounding), factor, 0.0)


def look_clipped(first: Tensor, second: Tensor, space: Space) -> Tensor:
    """Tells whether two gradients that differ much have the same length, or the same greatest element."""
    squares = torch.stack([space.term(vector, vector) for vector in (first, second, first - second)])
    first_norm, second_norm, distance = space.summed(squares).sqrt().unbind()
    has_same_norm = torch.isclose(first_norm, second_norm, rtol=SAME / 10, atol=0)
    has_same_peak = torch.isclose(space.peak(first), space.peak(second), rtol=SAME / 10, atol=0)
    limits = torch.finfo(first.dtype)
    has_digits = first_norm.square() > limits.tiny / limits.eps**3  # the squares of a solved problem underflow
    return has_digits & (distance > 0.1 * first_norm) & (has_same_norm | has_same_peak)
