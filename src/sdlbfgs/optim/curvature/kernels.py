"""Numba kernels for the products with the ring buffer on a CPU. Each works on the columns from `start` to `stop`.

They go block by block, so that rows which are needed twice are still in the cache, and four rows at a time, so that
several streams from memory are in flight.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numpy import ndarray as Array

BLOCK = 16384  # columns
REREAD_BLOCK = 4096  # where the rows, and not only the vectors, must stay in the cache


def empty(shape: tuple[int, ...], itemsize: int) -> Array:
    """NumPy asks the system for huge pages, and torch does not. They make a pass about a tenth faster."""
    return np.empty(shape, f"f{itemsize}")


def _kernel(function: Callable[..., Any]) -> Any:
    # Sums may be reordered, to vectorize them. NaN and infinity keep their meaning.
    options: dict[str, Any] = {"nogil": True, "fastmath": {"reassoc", "contract"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder to cache in
        return numba.njit(**options)(function)


@_kernel
def _dot(a: Array, b: Array) -> float:
    total = a.dtype.type(0)
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


@_kernel
def _add_rows(rows: Array, weights: Array, low: int, high: int, out: Array) -> None:
    fours = len(rows) // 4 * 4
    for i in range(0, fours, 4):
        r0, r1, r2, r3 = rows[i, low:high], rows[i + 1, low:high], rows[i + 2, low:high], rows[i + 3, low:high]
        w0, w1, w2, w3 = weights[i], weights[i + 1], weights[i + 2], weights[i + 3]
        for j in range(len(out)):
            out[j] += w0 * r0[j] + w1 * r1[j] + w2 * r2[j] + w3 * r3[j]
    for i in range(fours, len(rows)):
        row, weight = rows[i, low:high], weights[i]
        for j in range(len(out)):
            out[j] += weight * row[j]


@_kernel
def _add_dots(rows: Array, low: int, high: int, a: Array, b: Array, totals: Array) -> None:
    fours = len(rows) // 4 * 4
    for i in range(0, fours, 4):
        r0, r1, r2, r3 = rows[i, low:high], rows[i + 1, low:high], rows[i + 2, low:high], rows[i + 3, low:high]
        a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = rows.dtype.type(0)
        for j in range(len(a)):
            a0, a1, a2, a3 = a0 + r0[j] * a[j], a1 + r1[j] * a[j], a2 + r2[j] * a[j], a3 + r3[j] * a[j]
            b0, b1, b2, b3 = b0 + r0[j] * b[j], b1 + r1[j] * b[j], b2 + r2[j] * b[j], b3 + r3[j] * b[j]
        for k, (with_a, with_b) in enumerate(((a0, b0), (a1, b1), (a2, b2), (a3, b3))):
            totals[0, i + k] += with_a
            totals[1, i + k] += with_b
    for i in range(fours, len(rows)):
        totals[0, i] += _dot(rows[i, low:high], a)
        totals[1, i] += _dot(rows[i, low:high], b)


@_kernel
def project(rows: Array, first: Array, second: Array, start: int, stop: int) -> Array:
    """rows @ first and rows @ second."""
    totals = np.zeros((2, len(rows)))
    for low in range(start, stop, BLOCK):
        high = min(low + BLOCK, stop)
        _add_dots(rows, low, high, first[low:high], second[low:high], totals)
    return totals


@_kernel
def combine(
    rows: Array, weights: Array, vector: Array, scale: float, out: Array, and_project: bool, start: int, stop: int
) -> Array:
    """out = scale * (vector - weights @ rows). Returns rows @ out with `and_project`."""
    totals = np.zeros((2, len(rows)))
    scaled, factor = (-scale * weights).astype(rows.dtype), rows.dtype.type(scale)
    block = REREAD_BLOCK if and_project else BLOCK
    for low in range(start, stop, block):
        high = min(low + block, stop)
        source, target = vector[low:high], out[low:high]
        for j in range(len(target)):
            target[j] = factor * source[j]
        _add_rows(rows, scaled, low, high, target)
        if and_project:
            _add_dots(rows, low, high, target, target, totals)
    return totals[0]
