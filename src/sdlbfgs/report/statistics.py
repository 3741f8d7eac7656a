"""Computes a ranking's statistics: a mean with its error, a paired test, and the result to expect from tuning."""

import math
from collections.abc import Sequence

import numpy as np

SIGNIFICANCE = 0.05
ROUNDING = 1e-6  # the relative difference below which two results count as equal


def mean_and_error(values: Sequence[float]) -> tuple[float, float]:
    """Returns the mean and its standard error. Neither exists if a value is infinite, nor the error of one value."""
    if not values or not np.isfinite(values).all():
        return math.nan, math.nan
    error = np.std(values, ddof=1) / math.sqrt(len(values)) if len(values) > 1 else math.nan
    return float(np.mean(values)), float(error)


def paired_p_value(first: Sequence[float], second: Sequence[float]) -> float:
    """Returns the two-sided p-value of the paired t-test, or NaN if there are fewer than two pairs of numbers.

    Positive values are compared by their logarithms, since a loss scatters in proportion to its size.
    """
    from scipy.special import stdtr

    pairs = np.array([first, second], dtype=float)
    if len(first) < 2 or not np.isfinite(pairs).all():
        return math.nan
    if np.allclose(first, second, rtol=ROUNDING, atol=0):
        return 1.0
    if (pairs > 0).all():
        pairs = np.log(pairs)
    differences = pairs[0] - pairs[1]
    mean, error = mean_and_error(differences.tolist())
    return float(2 * stdtr(len(first) - 1, -abs(mean) / error)) if error else 0.0


def holm(p_values: Sequence[float]) -> list[float]:
    """Corrects p-values for their number, by Holm's method. A NaN is no test, and stays as it is."""
    tested = [k for k, p in enumerate(p_values) if not math.isnan(p)]
    order = sorted(tested, key=lambda k: p_values[k])
    corrected = list(p_values)
    floor = 0.0
    for done, k in enumerate(order):
        floor = max(floor, min(1.0, (len(order) - done) * p_values[k]))
        corrected[k] = floor
    return corrected


def expected_least(values: Sequence[float]) -> list[float]:
    """Returns the mean of the least of 1, 2, 3 and more of the values, over all the ways to draw so many."""
    ordered = np.sort(values)
    count = len(ordered)
    expected = []
    for drawn in range(1, count + 1):
        # The chance that all those drawn lie at a place or after it, for each place.
        left = np.arange(count, 0, -1)
        from_here = np.cumprod([1, *np.maximum(left - drawn, 0) / left])
        expected.append(float(-np.diff(from_here) @ ordered))
    return expected
