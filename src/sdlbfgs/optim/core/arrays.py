"""Shows small tensors on a CPU as NumPy's arrays, whose operations cost a third of torch's.

A tensor on a device stays as it is, and so does any tensor if NumPy is missing, since the library needs only torch.
So code on these arrays may use only what both kinds have: indexing and arithmetic.
"""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

try:
    import numpy
except ImportError:
    numpy = None  # type: ignore[assignment]

Array = Any


def as_array(tensor: Tensor) -> Array:
    """Returns an array that shares the tensor's memory."""
    return tensor.numpy() if numpy and tensor.is_cpu else tensor


def as_tensor(array: Array) -> Tensor:
    return array if isinstance(array, Tensor) else torch.from_numpy(array)


def times(matrix: Array, vector: Array) -> Array:
    """Returns `matrix @ vector`, for which NumPy's operator takes twice as long as its method."""
    return matrix.mv(vector) if isinstance(matrix, Tensor) else matrix.dot(vector)


def exact_copy(array: Array) -> Array:
    """Returns a copy in float64 of an array on the CPU."""
    return array.astype(float) if numpy else array.to(torch.float64, copy=True)


def ignoring_nan() -> AbstractContextManager:
    """Returns a context in which arrays take NaN and infinity in silence, as tensors do."""
    return numpy.errstate(all="ignore") if numpy else nullcontext()
