"""Checks lower and upper bounds on the parameters, and keeps a point within them."""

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
    """The lower and the upper bound of each element of the flat vector."""

    lower: Tensor
    upper: Tensor

    @classmethod
    def around(cls, parameters: FlatParameters, bounds: Sequence[Bounds | None], held: Sequence[bool]) -> "Box":
        """Builds the box from the bounds of each tensor. A tensor that is `held` is bounded by its present values."""
        lower = parameters.new_vector()
        upper = parameters.new_vector()
        parameters.read(lower)
        parameters.read(upper)
        for number, tensor in enumerate(parameters.tensors):
            if held[number]:
                continue
            for vector, side in zip((lower, upper), _sides(bounds[number], tensor), strict=True):
                share = share_of(side.expand(tensor.shape), tensor) if is_sharded(tensor) else side
                vector.parts[number].copy_(share)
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
    """Checks that the bounds suit these tensors. Returns them as numbers and tensors, which a saved state can hold."""
    if bounds is None:
        return None
    try:
        lower, upper = (_plain(side) for side in bounds)
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(f"bounds must be (lower, upper), each None, a number or a tensor; got {bounds!r}.") from None
    for tensor in tensors:
        if tensor.requires_grad and not is_lazy(tensor):
            _sides((lower, upper), tensor)  # it raises if they do not suit
    return lower, upper


def _plain(side: Any) -> float | Tensor | None:
    """Returns one side of the bounds as None, a float or a whole tensor."""
    if side is None or isinstance(side, Tensor):
        return whole(side)
    values = torch.as_tensor(side, dtype=torch.float64, device="cpu")
    return values if values.dim() else values.item()


def _sides(bounds: Bounds | None, tensor: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the lower and the upper bound in the tensor's dtype, rounded inward."""
    given_lower, given_upper = bounds or (None, None)
    if tensor.is_complex() and (given_lower is not None or given_upper is not None):
        raise ValueError("Complex numbers have no order, so they take no bounds. Put them in a group without bounds.")
    exact_lower = _exact(-math.inf if given_lower is None else given_lower, tensor.shape)
    exact_upper = _exact(math.inf if given_upper is None else given_upper, tensor.shape)
    dtype = tensor.dtype.to_real()
    lower = _rounded(exact_lower, dtype, inward=math.inf)
    upper = _rounded(exact_upper, dtype, inward=-math.inf)
    if ((exact_lower > exact_upper) | (lower == math.inf) | (upper == -math.inf)).any():
        raise ValueError("bounds are crossed, and leave no value to take. Give them as (lower, upper).")
    # This dtype may have no value between the bounds, as when they are equal. Both are then the nearest value.
    too_narrow = lower > upper
    nearest = exact_lower.to(dtype)
    return torch.where(too_narrow, nearest, lower), torch.where(too_narrow, nearest, upper)


def _exact(side: float | Tensor, shape: torch.Size) -> Tensor:
    """Returns one side in float64 on the CPU, and raises unless it is a bound for a parameter of this shape."""
    if isinstance(side, Tensor):
        side = side.detach().cpu()
    exact = torch.as_tensor(side, dtype=torch.float64, device="cpu")
    trailing_sizes = zip(reversed(exact.shape), reversed(shape), strict=False)
    if exact.dim() > len(shape) or any(size not in (1, wanted) for size, wanted in trailing_sizes):
        raise ValueError(
            f"bounds of shape {list(exact.shape)} do not broadcast to a parameter of shape {list(shape)}. "
            "Give each parameter a group with its own bounds."
        )
    if exact.isnan().any():
        raise ValueError("bounds hold NaN. Use None or infinity for a side with no bound.")
    return exact


def _rounded(exact: Tensor, dtype: torch.dtype, inward: float) -> Tensor:
    """Rounds a bound to the dtype in the direction of `inward`, which is plus or minus infinity."""
    nearest = exact.to(dtype)
    lies_outside = (exact - nearest.double()) * inward > 0
    next_inside = nearest.nextafter(torch.full_like(nearest, inward))
    return torch.where(lies_outside, next_inside, nearest)
