"""Detects that a closure clips its gradients, which would scale the two gradients of a pair differently."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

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

    def clipping_factor(self, parameters: FlatParameters) -> float | None:
        """Returns the factor by which the closure has shrunk all gradients, or None if it did anything else."""
        raw = parameters.new_vector()
        edited = parameters.new_vector()
        # Both vectors have zeros for a gradient that only one of them would have.
        parameters.read_gradient(raw, [None if p.grad is None else self._copies.get(p) for p in parameters.tensors])
        parameters.read_gradient(edited, [p.grad if p in self._copies else None for p in parameters.tensors])
        space = parameters.space
        edited_norm, overlap, raw_squares = space.measure(edited.flat, (edited.flat, raw.flat), (raw.flat, raw.flat))
        factor = overlap / (raw_squares or math.nan)
        rounding = max(SAME, *(2 * torch.finfo(p.dtype).eps for p in self._copies))
        if not 0 < factor <= 1 + rounding:
            return None
        unexplained = space.norm(edited.flat - factor * raw.flat)
        return factor if unexplained <= rounding * edited_norm else None


def look_clipped(first: Tensor, second: Tensor, space: Space) -> bool:
    """Tells whether two gradients that differ much have the same length, or the same greatest element."""
    if not space.norm(first - second) > 0.1 * space.norm(first):
        return False
    return any(math.isclose(size(first), size(second), rel_tol=SAME / 10) for size in (space.norm, space.largest))
