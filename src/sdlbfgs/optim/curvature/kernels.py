"""Holds the Numba kernels for the products of `products.py` on a CPU.

Each works on the columns from `start` to `stop`. They go block by block, so that rows which are needed twice are still
in the cache, and five rows at a time, so that several streams from memory are in flight. A last group that is short
repeats its last row, to no effect.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numpy import ndarray as Array

BLOCK = 16384  # columns
REREAD_BLOCK = 4096  # columns, where the rows, and not only the vectors, must stay in the cache


def zeros(shape: tuple[int, ...], itemsize: int) -> Array:
    """Returns zeros from NumPy, which unlike torch asks for huge pages. Those make a pass about a tenth faster."""
    return np.zeros(shape, f"f{itemsize}")


def _kernel(function: Callable[..., Any]) -> Any:
    """Compiles a kernel. Its sums may be reordered, to vectorize them, but NaN and infinity keep their meaning."""
    options: dict[str, Any] = {"nogil": True, "fastmath": {"reassoc", "contract"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder to cache in
        return numba.njit(**options)(function)


@_kernel
def _combine_rows(rows: Array, weights: Array, low: int, high: int, factor: float, source: Array, out: Array) -> None:
    """Writes `factor * source + weights @ rows` to `out`, for the columns from `low` to `high`."""
    last = len(rows) - 1
    zero = rows.dtype.type(0)
    for i in range(0, len(rows), 5):
        k1, k2, k3, k4 = min(i + 1, last), min(i + 2, last), min(i + 3, last), min(i + 4, last)
        r0, r1, r2 = rows[i, low:high], rows[k1, low:high], rows[k2, low:high]
        r3, r4 = rows[k3, low:high], rows[k4, low:high]
        w0 = weights[i]
        w1 = weights[k1] if k1 > i else zero
        w2 = weights[k2] if k2 > k1 else zero
        w3 = weights[k3] if k3 > k2 else zero
        w4 = weights[k4] if k4 > k3 else zero
        # Work in place has a loop of its own, since a loop whose arrays may overlap is not vectorized.
        if i == 0 and source.ctypes.data != out.ctypes.data:
            for j in range(len(out)):
                out[j] = factor * source[j] + w0 * r0[j] + w1 * r1[j] + w2 * r2[j] + w3 * r3[j] + w4 * r4[j]
        else:
            own = factor if i == 0 else rows.dtype.type(1)
            for j in range(len(out)):
                out[j] = own * out[j] + w0 * r0[j] + w1 * r1[j] + w2 * r2[j] + w3 * r3[j] + w4 * r4[j]


@_kernel
def _add_dots(rows: Array, low: int, high: int, a: Array, b: Array, totals: Array) -> None:
    """Adds `rows @ a` and `rows @ b` to the two rows of `totals`, for the columns from `low` to `high`."""
    last = len(rows) - 1
    for i in range(0, len(rows), 5):
        r0, r1, r2 = rows[i, low:high], rows[min(i + 1, last), low:high], rows[min(i + 2, last), low:high]
        r3, r4 = rows[min(i + 3, last), low:high], rows[min(i + 4, last), low:high]
        a0 = a1 = a2 = a3 = a4 = b0 = b1 = b2 = b3 = b4 = rows.dtype.type(0)
        if a.ctypes.data == b.ctypes.data:
            for j in range(len(a)):
                a0, a1, a2 = a0 + r0[j] * a[j], a1 + r1[j] * a[j], a2 + r2[j] * a[j]
                a3, a4 = a3 + r3[j] * a[j], a4 + r4[j] * a[j]
            b0, b1, b2, b3, b4 = a0, a1, a2, a3, a4
        else:
            for j in range(len(a)):
                a0, a1, a2 = a0 + r0[j] * a[j], a1 + r1[j] * a[j], a2 + r2[j] * a[j]
                a3, a4 = a3 + r3[j] * a[j], a4 + r4[j] * a[j]
                b0, b1, b2 = b0 + r0[j] * b[j], b1 + r1[j] * b[j], b2 + r2[j] * b[j]
                b3, b4 = b3 + r3[j] * b[j], b4 + r4[j] * b[j]
        for k, (with_a, with_b) in enumerate(((a0, b0), (a1, b1), (a2, b2), (a3, b3), (a4, b4))):
            if i + k <= last:
                totals[0, i + k] += with_a
                totals[1, i + k] += with_b


@_kernel
def project(rows: Array, first: Array, second: Array, start: int, stop: int) -> Array:
    """Returns `rows @ first` and `rows @ second`, as the two rows of one array."""
    totals = np.zeros((2, len(rows)))
    for low in range(start, stop, BLOCK):
        high = min(low + BLOCK, stop)
        _add_dots(rows, low, high, first[low:high], second[low:high], totals)
    return totals


@_kernel
def combine(
    rows: Array, weights: Array, vector: Array, scale: float, out: Array, and_project: bool, start: int, stop: int
) -> Array:
    """Writes `scale * (vector - weights @ rows)` to `out`. Returns `rows @ out` with `and_project`, and else zeros."""
    totals = np.zeros((2, len(rows)))
    scaled = (-scale * weights).astype(rows.dtype)
    factor = rows.dtype.type(scale)
    block = REREAD_BLOCK if and_project else BLOCK
    for low in range(start, stop, block):
        high = min(low + block, stop)
        target = out[low:high]
        _combine_rows(rows, scaled, low, high, factor, vector[low:high], target)
        if and_project:
            _add_dots(rows, low, high, target, target, totals)
    return totals[0]
