"""Lets a rule be written once, for Python's numbers and for numbers that stay on a device.

Python may branch on a number of its own. To branch on a tensor it would have to wait for the device, so there both
cases are computed, and `torch.where` picks one. State that is a tensor is changed in place, since a CUDA graph goes on
using the memory that it was recorded with.
"""

import math
from typing import Any

import torch
from torch import Tensor

from sdlbfgs.optim.core.arrays import Array

Scalar = Any  # a Python number, or a tensor of no dimensions
Flag = Any  # the same for a truth value; join flags by & and |


def where(condition: Flag, if_true: Scalar, if_false: Scalar) -> Scalar:
    if isinstance(condition, Tensor):
        return torch.where(condition, if_true, if_false)
    return if_true if condition else if_false


def negated(condition: Flag) -> Flag:
    return ~condition if isinstance(condition, Tensor) else not condition


def may_hold(condition: Flag) -> bool:
    """Tells whether the work for a case is needed. It is, unless Python knows that the condition is false."""
    return isinstance(condition, Tensor) or bool(condition)


def may_fail(condition: Flag) -> bool:
    return isinstance(condition, Tensor) or not condition


def maximum(a: Scalar, b: Scalar) -> Scalar:
    return where(a < b, b, a)


def minimum(a: Scalar, b: Scalar) -> Scalar:
    return where(b < a, b, a)


def ratio(numerator: Scalar, denominator: Scalar, otherwise: Scalar = 0.0) -> Scalar:
    """Returns the quotient if the denominator is positive, and else `otherwise`."""
    if isinstance(denominator, Tensor):
        return torch.where(denominator > 0, numerator / denominator, otherwise)
    return numerator / denominator if denominator > 0 else otherwise


def as_float(count: Scalar) -> Scalar:
    return count.double() if isinstance(count, Tensor) else float(count)


def sqrt(value: Scalar) -> Scalar:
    return value.sqrt() if isinstance(value, Tensor) else math.sqrt(value)


def exp(value: Scalar) -> Scalar:
    return value.exp() if isinstance(value, Tensor) else math.exp(value)


def are_finite(*values: Scalar) -> Flag:
    """Tells whether all the values are finite. They must be of one kind."""
    if isinstance(values[0], Tensor):
        return torch.stack(values).isfinite().all()
    return all(map(math.isfinite, values))


def updated(state: Scalar, value: Scalar, condition: Flag = True) -> Scalar:
    """Returns a number of the state, which takes the value if the condition holds."""
    value = where(condition, value, state)
    if not isinstance(state, Tensor):
        return value
    return state.copy_(value) if isinstance(value, Tensor) else state.fill_(value)


def restored(state: Scalar, saved: Scalar) -> Scalar:
    """Returns a number of the state with its saved value, which may be of the other kind."""
    is_read = isinstance(saved, Tensor) and not isinstance(state, Tensor)
    return updated(state, saved.item() if is_read else saved)


def copy_if_(target: Array, source: Array, condition: Flag) -> None:
    if isinstance(condition, Tensor):
        torch.where(condition, source, target, out=target)
    elif condition:
        target[...] = source


def zero_if_(target: Tensor, condition: Flag) -> None:
    if isinstance(condition, Tensor):
        target.masked_fill_(condition, 0)
    elif condition:
        target.zero_()


def scaled(vector: Tensor, factor: Scalar, out: Tensor) -> Tensor:
    """Writes `factor * vector` to `out`, which may be the vector itself, and returns that."""
    return torch.mul(vector, factor.to(vector.dtype) if isinstance(factor, Tensor) else factor, out=out)


def add_scaled_(target: Tensor, vector: Tensor, factor: Scalar) -> None:
    if isinstance(factor, Tensor):
        target.addcmul_(vector, factor.to(vector.dtype))
    else:
        target.add_(vector, alpha=factor)


def take(array: Array, index: Scalar) -> Array:
    """Returns `array[index]`, which with a tensor for an index is a copy."""
    return array.index_select(0, index.view(1))[0] if isinstance(index, Tensor) else array[index]


def put_(array: Array, index: Scalar, value: Array) -> None:
    """Sets `array[index]` to the value."""
    if not isinstance(index, Tensor):
        array[index] = value
    elif isinstance(value, Tensor):
        array.index_copy_(0, index.view(1), value[None])
    else:
        array.index_fill_(0, index.view(1), value)
