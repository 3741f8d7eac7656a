"""What can go wrong in a call of the closure."""

import math
from numbers import Real
from typing import Any

import torch

from sdlbfgs.optim.core.shards import local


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


def unread(loss: Any) -> torch.Tensor | float:
    """The loss as a number, or on a device as a tensor that is yet to be read. 0 if it is no single number."""
    if not isinstance(loss, torch.Tensor):
        return float(loss) if isinstance(loss, (float, Real)) else 0.0  # the abstract class alone is slow
    if (loss := local(loss)).numel() != 1:
        return 0.0
    return loss.item().real if loss.is_cpu else loss.detach().real.reshape(())


def is_not_finite(loss: Any) -> bool:
    return not math.isfinite(unread(loss))
