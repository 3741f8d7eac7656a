"""What a closure does to the gradients after `backward`. Clipping would scale a pair's two gradients differently."""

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
    """torch's operations on lists, by which it clips, leave a `DTensor`'s version as it was."""

    def __torch_function__(self, func: Callable, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if (name := getattr(func, "__name__", "")).startswith("_foreach_") and name.endswith("_"):
            torch.autograd.graph.increment_version([tensor for tensor in args[0] if is_sharded(tensor)])
        return func(*args, **(kwargs or {}))


class RawGradients:
    """The gradients as `backward` left them."""

    def __init__(self) -> None:
        self._seen: dict[Tensor, tuple[Tensor, int]] = {}

    def note(self, tensor: Tensor) -> None:
        if tensor.grad is not None:
            self._seen[tensor] = tensor.grad.detach().clone(), tensor.grad._version

    def were_edited(self) -> bool:
        """Clipping counts as an edit even where it changes no value."""
        return any(p.grad is not None and p.grad._version != version for p, (_, version) in self._seen.items())

    def factor(self, parameters: FlatParameters) -> float | None:
        """Returns the factor by which the closure has shrunk all gradients, or None if it did anything else."""
        seen = [p if p in self._seen and p.grad is not None else None for p in parameters.tensors]
        before, after, space = parameters.new_vector(), parameters.new_vector(), parameters.space
        parameters.read_gradient(before, [None if p is None else self._seen[p][0] for p in seen])
        parameters.read_gradient(after, [None if p is None else p.grad for p in seen])
        rounding = max(SAME, *(2 * torch.finfo(p.dtype).eps for p in self._seen))
        raw, now = before.flat, after.flat
        length, overlap, squares = space.measure(now, (now, raw), (raw, raw))
        factor = overlap / (squares or math.nan)
        return factor if 0 < factor <= 1 + rounding and space.norm(now - factor * raw) <= rounding * length else None


def look_clipped(first: Tensor, second: Tensor, space: Space) -> bool:
    """Whether two gradients that differ much have the same length, or the same greatest element."""
    if not space.norm(first - second) > 0.1 * space.norm(first):
        return False
    return any(math.isclose(size(first), size(second), rel_tol=SAME / 10) for size in (space.norm, space.largest))
