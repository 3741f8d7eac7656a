"""Decides where a step's numbers are kept: its inner products, its counters and its small matrices.

On a CPU they are Python's numbers and NumPy's arrays, which cost far less than tensors. On a GPU they stay there as
tensors, so that the step never waits. `branchless.py` has the operations that serve both.
"""

from typing import Any

import torch
from torch import Tensor

from sdlbfgs.optim.core.branchless import Scalar
from sdlbfgs.optim.core.late import Handler, LateReads
from sdlbfgs.optim.core.scalars import Space


class OnHost:
    """Reads the numbers into Python, from whatever device the long vectors lie on."""

    is_host = True
    device = torch.device("cpu")  # of the small matrices

    def __init__(self, vectors_device: torch.device, dtype: torch.dtype) -> None:
        self._vectors_device = vectors_device
        self._dtype = dtype
        self._is_cpu = vectors_device.type == "cpu"

    def number(self, value: Any) -> Scalar:
        """Returns a new number of the state, or a given one such as a step size, as it is kept here."""
        return value.item() if isinstance(value, Tensor) else value

    def sums(self, space: Space, *terms: Scalar) -> list[Scalar]:
        """Returns the sums of these terms over the space's ranks."""
        if self._is_cpu and not space.group:
            return [term.item() if isinstance(term, Tensor) else term for term in terms]
        return space.stacked(self._vectors_device, self._dtype, terms).tolist()

    def tell(self, value: Scalar, handler: Handler) -> None:
        """Gives a number to Python code that warns or raises, and that the step itself does not depend on."""
        handler(self.number(value))


class OnDevice(OnHost):
    """Keeps the numbers beside the long vectors, in float64."""

    is_host = False

    def __init__(self, device: torch.device, dtype: torch.dtype, late: LateReads) -> None:
        super().__init__(device, dtype)
        self.device = device
        self._late = late

    def number(self, value: Any) -> Scalar:
        if isinstance(value, Tensor) and not value.is_cpu:
            return value.reshape(()).double()
        value = super().number(value)
        return torch.full((), value, dtype=torch.int64 if isinstance(value, int) else torch.float64, device=self.device)

    def sums(self, space: Space, *terms: Scalar) -> list[Scalar]:
        return list(space.stacked(self.device, self._dtype, terms).double().unbind())

    def tell(self, value: Scalar, handler: Handler) -> None:
        self._late.read(value, handler)


def place_that_never_waits(device: torch.device, dtype: torch.dtype, late: LateReads) -> OnHost:
    """Returns the place for a step that can do without reading. The small matrices need float64, which MPS lacks."""
    if device.type == "cpu":
        return OnHost(device, dtype)
    try:
        torch.zeros((), dtype=torch.float64, device=device)
    except TypeError:
        return OnHost(device, dtype)
    return OnDevice(device, dtype, late)
