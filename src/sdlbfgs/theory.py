"""Computes the settings that the paper's theorems prescribe.

The theorems bound the eigenvalues of the inverse Hessian H. The upper bound grows exponentially with `history_size`,
so these steps are far smaller than those that work in practice.
"""

import math


def eigenvalue_bounds(kappa: float, delta: float, history_size: int) -> tuple[float, float]:
    """Returns the bounds `(kappa_low, kappa_high)` on the eigenvalues of SdLBFGS's H, by Lemmas 3.2 and 3.3.

    Args:
        kappa: A bound on the norm of each example's Hessian.
        delta: The floor of gamma, as in `SdLBFGS`.
        history_size: The number p of pairs kept.

    Examples:
        >>> eigenvalue_bounds(kappa=1, delta=1, history_size=1)
        (0.07142857142857142, 85.0)
    """
    _check_positive(kappa=kappa, delta=delta)
    low = 1 / (4 * history_size * kappa**2 / delta + (4 * history_size + 1) * (kappa + delta))
    growth = ((4 * kappa + 5 * delta) / delta) ** 2
    total_growth = math.prod([growth] * history_size)  # overflows to infinity, where ** would raise
    high = (total_growth - 1) / (growth - 1) * 4 / delta + total_growth / delta
    return low, high


def step_size(lipschitz: float, kappa_low: float, kappa_high: float) -> float:
    """Returns the constant step size of Corollary 2.5.

    Theorem 2.3 multiplies it by `k^-beta` in step k. Theorem 2.4 allows steps of up to twice this size.

    Args:
        lipschitz: The Lipschitz constant L of the gradient.
        kappa_low: A lower bound on the eigenvalues of H.
        kappa_high: An upper bound on the eigenvalues of H.

    Examples:
        >>> step_size(lipschitz=2, kappa_low=0.5, kappa_high=5)
        0.01
    """
    _check_positive(lipschitz=lipschitz, kappa_low=kappa_low, kappa_high=kappa_high)
    return kappa_low / (lipschitz * kappa_high * kappa_high)


def output_weight(step: float, step_limit: float) -> float:
    """Returns an iterate's probability `P_R(k)` of being the output, by Theorem 2.4, up to a constant factor.

    Args:
        step: The size `alpha_k` of the step from that iterate.
        step_limit: The largest step that the theorem allows, which is `2 * step_size(...)`.

    Examples:
        >>> output_weight(0.01, step_limit=0.02)
        0.005
    """
    if not 0 <= step <= step_limit:
        raise ValueError(f"P_R needs steps from 0 to {step_limit:g}; got {step:g}. Take smaller steps.")
    return step * (1 - step / step_limit)


def batch_size(sfo_calls: int, sigma: float, lipschitz: float, d_tilde: float = 1.0) -> int:
    """Returns the batch size m of Corollary 2.5.

    Args:
        sfo_calls: The budget, as a number of single examples' gradients.
        sigma: A bound on the standard deviation of one example's gradient.
        lipschitz: The Lipschitz constant L of the gradient.
        d_tilde: The corollary's free constant.

    Examples:
        >>> batch_size(sfo_calls=10_000, sigma=1, lipschitz=2)
        50
    """
    _check_positive(sfo_calls=sfo_calls, lipschitz=lipschitz, d_tilde=d_tilde)
    return math.ceil(min(sfo_calls, max(1, sigma / lipschitz * math.sqrt(sfo_calls / d_tilde))))


def variance_reduced_settings(
    num_examples: int, batch_size: int, lipschitz: float, kappa_high: float, mu: float
) -> tuple[float, int]:
    """Returns the step size, and the number q of steps between snapshots, by Theorem 4.1.

    Args:
        num_examples: The size T of the training set.
        batch_size: The batch size m.
        lipschitz: The Lipschitz constant L of the gradient.
        kappa_high: An upper bound on the eigenvalues of H.
        mu: The theorem's `mu_0`. It lies between 0 and 1, and must meet the theorem's condition, which is not checked.

    Examples:
        >>> variance_reduced_settings(1000, batch_size=10, lipschitz=1, kappa_high=1, mu=0.5)[1]
        66
    """
    _check_positive(num_examples=num_examples, batch_size=batch_size, lipschitz=lipschitz, kappa_high=kappa_high)
    if not 0 < mu < 1:
        raise ValueError(f"mu must lie between 0 and 1; got {mu!r}.")
    step = mu * batch_size / (lipschitz * kappa_high * num_examples ** (2 / 3))
    return step, math.floor(num_examples / (3 * mu * batch_size))


def _check_positive(**values: float) -> None:
    for name, value in values.items():
        if not value > 0:
            raise ValueError(f"{name} must be above 0; got {value!r}.")
