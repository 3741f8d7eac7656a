"""What can go wrong in a call of the closure."""

import math
from numbers import Real
from typing import Any

import torch


class NonFiniteError(ArithmeticError):
    """The engine's own signal for what users see as a `NonFiniteWarning`."""


class SkippedBatch(Exception):
    """The closure returned None and made no gradient, as Lightning's does to skip a batch."""


class ClosureError(RuntimeError):
    """The closure breaks its contract, wherever it is called."""


def may_back_off(error: Exception) -> bool:
    """Whether a shorter step might avoid the error. Only its message tells that a CPU is out of memory."""
    is_out_of_memory = any(words in str(error) for words in ("out of memory", "can't allocate memory"))
    return not is_out_of_memory and not isinstance(error, MemoryError | torch.OutOfMemoryError | ClosureError)


def as_number(loss: Any) -> float | None:
    """None for a closure that returns no single number."""
    if isinstance(loss, torch.Tensor):
        return loss.real.item() if loss.numel() == 1 else None
    return float(loss) if isinstance(loss, Real) else None


def is_not_finite(loss: Any) -> bool:
    return not math.isfinite(as_number(loss) or 0)
