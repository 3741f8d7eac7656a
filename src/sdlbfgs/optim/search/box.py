"""Lower and upper bounds on the parameters."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from sdlbfgs.optim.core.flat import FlatParameters
from sdlbfgs.optim.core.shards import is_sharded, share_of, whole

Bounds = tuple[float | Tensor | None, float | Tensor | None]


class Box(NamedTuple):
    lower: Tensor
    upper: Tensor

    @classmethod
    def around(cls, parameters: FlatParameters, bounds: Sequence[Bounds | None], held: Sequence[bool]) -> "Box":
        """Builds the box from the bounds of each tensor. A tensor that is `held` is bounded by its present values."""
        lower, upper = parameters.new_vector(), parameters.new_vector()
        parameters.read(lower)
        parameters.read(upper)
        for number, tensor in enumerate(parameters.tensors):
            if not held[number]:
                for vector, side in zip((lower, upper), _sides(bounds[number], tensor), strict=True):
                    vector.parts[number].copy_(
                        share_of(side.expand(tensor.shape), tensor) if is_sharded(tensor) else side
                    )
        return cls(lower.flat, upper.flat)

    def clip_(self, point: Tensor) -> Tensor:
        """Moves the point inside. Returns where it was outside."""
        outside = (point < self.lower) | (point > self.upper)
        point.clamp_(self.lower, self.upper)
        return outside

    def stops(self, point: Tensor, gradient: Tensor) -> Tensor:
        """Returns the mask of the variables that a bound keeps from going down the gradient."""
        return ((point <= self.lower) & (gradient >= 0)) | ((point >= self.upper) & (gradient <= 0))


def checked_bounds(bounds: Any, tensors: Sequence[Tensor]) -> Bounds | None:
    """The same bounds as numbers and tensors, which a saved state can hold."""
    if bounds is None:
        return None
    try:
        lower, upper = (_plain(side) for side in bounds)
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(f"bounds must be (lower, upper), each None, a number or a tensor; got {bounds!r}.") from None
    for tensor in tensors:
        if tensor.requires_grad and not is_lazy(tensor):
            _sides((lower, upper), tensor)
    return lower, upper


def _plain(side: Any) -> float | Tensor | None:
    if side is None or isinstance(side, Tensor):
        return whole(side)
    values = torch.as_tensor(side, dtype=torch.float64, device="cpu")
    return values if values.dim() else values.item()


def _exact(side: float | Tensor) -> Tensor:
    return torch.as_tensor(side.detach().cpu() if isinstance(side, Tensor) else side, dtype=torch.float64, device="cpu")


def _sides(bounds: Bounds | None, tensor: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the lower and the upper bound in the tensor's dtype, rounded inward."""
    given = bounds or (None, None)
    if tensor.is_complex() and any(side is not None for side in given):
        raise ValueError("Complex numbers have no order, so they take no bounds. Put them in a group without bounds.")
    sides = []
    for side, outward in zip(given, (-math.inf, math.inf), strict=True):
        exact = _exact(outward if side is None else side)
        if exact.dim() > tensor.dim() or any(
            a not in (1, b) for a, b in zip(exact.shape[::-1], tensor.shape[::-1], strict=False)
        ):
            raise ValueError(
                f"bounds of shape {list(exact.shape)} do not broadcast to a parameter of shape {list(tensor.shape)}. "
                "Give each parameter a group with its own bounds."
            )
        if exact.isnan().any():
            raise ValueError("bounds hold NaN. Use None or infinity for a side with no bound.")
        rounded = exact.to(tensor.dtype.to_real())
        inner = rounded.nextafter(torch.full_like(rounded, -outward))
        sides.append((rounded, torch.where((rounded.double() - exact) * outward > 0, inner, rounded), exact))
    (nearest, lower, exact_lower), (_, upper, exact_upper) = sides
    if ((exact_lower > exact_upper) | (lower == math.inf) | (upper == -math.inf)).any():
        raise ValueError("bounds are crossed, and leave no value to take. Give them as (lower, upper).")
    too_narrow = lower > upper  # for this dtype, as equal bounds may be
    return torch.where(too_narrow, nearest, lower), torch.where(too_narrow, nearest, upper)
