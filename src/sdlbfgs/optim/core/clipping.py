"""What a closure does to the gradients after `backward`. Clipping would scale a pair's two gradients differently."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor

from sdlbfgs.optim.core.flat import as_real
from sdlbfgs.optim.core.scalars import dot, largest, norm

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


class RawGradients:
    """The gradients as `backward` left them."""

    def __init__(self) -> None:
        self._seen: dict[Tensor, tuple[Tensor, int]] = {}

    def note(self, tensor: Tensor) -> None:
        if tensor.grad is not None:
            self._seen[tensor] = tensor.grad.detach().to_dense().clone(), tensor.grad._version

    def were_edited(self) -> bool:
        """Clipping counts as an edit even where it changes no value."""
        return any(p.grad is not None and p.grad._version != version for p, (_, version) in self._seen.items())

    def factor(self) -> float | None:
        """By which the closure has shrunk them all, if that is all that it did."""
        pairs = [(raw, p.grad.to_dense()) for p, (raw, _) in self._seen.items() if p.grad is not None]
        if not pairs:
            return None
        raw, now = (torch.cat([as_real(each).flatten() for each in side]) for side in zip(*pairs, strict=True))
        rounding = max(SAME, 2 * torch.finfo(raw.dtype).eps)
        raw, now = (each.to(torch.promote_types(each.dtype, torch.float32)) for each in (raw, now))
        factor = dot(now, raw) / (dot(raw, raw) or math.nan)
        is_scaled = 0 < factor <= 1 + rounding and norm(now - factor * raw) <= rounding * norm(now)
        return factor if is_scaled else None


def look_clipped(first: Tensor, second: Tensor) -> bool:
    """Whether two gradients that differ much have the same length, or the same greatest element."""
    if not norm(first - second) > 0.1 * norm(first):
        return False
    return any(math.isclose(size(first), size(second), rel_tol=SAME / 10) for size in (norm, largest))
