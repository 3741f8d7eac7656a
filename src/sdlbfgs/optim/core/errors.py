"""Defines what can go wrong in a call of the closure, and checks the loss that it returns."""

import math
from numbers import Real
from typing import Any

import torch

from sdlbfgs.optim.core.shards import local


class NonFiniteError(ArithmeticError):
    """Signals inside a step that it met NaN or infinity. The user sees a `NonFiniteWarning`."""


class SkippedBatch(Exception):
    """Signals that the closure returned None and made no gradient, as Lightning's does to skip a batch."""


class ClosureError(RuntimeError):
    """Says that the closure breaks its contract, so that no shorter step would help."""


def may_back_off(error: Exception) -> bool:
    """Tells whether a shorter step might avoid the error."""
    if isinstance(error, MemoryError | torch.OutOfMemoryError | ClosureError):
        return False
    # On a CPU, torch runs out of memory with a plain RuntimeError.
    return not any(words in str(error) for words in ("out of memory", "can't allocate memory"))


def as_scalar(loss: Any) -> torch.Tensor | float:
    """Returns the loss as a number, or 0 if it is no single number.

    A loss on a device stays a tensor, so that the caller can read it together with other numbers.
    """
    if not isinstance(loss, torch.Tensor):
        return float(loss) if isinstance(loss, (float, Real)) else 0.0  # the test for Real alone is slow
    loss = local(loss)
    if loss.numel() != 1:
        return 0.0
    return loss.item().real if loss.is_cpu else loss.detach().real.reshape(())


def is_not_finite(loss: Any) -> bool:
    return not math.isfinite(as_scalar(loss))
