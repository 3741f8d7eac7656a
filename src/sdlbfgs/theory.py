"""The settings that the paper's theorems prescribe.

`lipschitz` is L, the Lipschitz constant of the gradient. `kappa_low` and `kappa_high` bound the eigenvalues of H.
"""

import math


def eigenvalue_bounds(kappa: float, delta: float, history_size: int) -> tuple[float, float]:
    """`kappa_low` and `kappa_high` of SdLBFGS (Lemmas 3.2 and 3.3), where `kappa` bounds each example's Hessian.

    Example:
        >>> eigenvalue_bounds(kappa=1, delta=1, history_size=1)
        (0.07142857142857142, 85.0)
    """
    _check_positive(kappa=kappa, delta=delta)
    low = 1 / (4 * history_size * kappa**2 / delta + (4 * history_size + 1) * (kappa + delta))
    growth = ((4 * kappa + 5 * delta) / delta) ** 2
    total = math.prod([growth] * history_size)  # overflows to infinity, where ** would raise
    return low, (total - 1) / (growth - 1) * 4 / delta + total / delta


def step_size(lipschitz: float, kappa_low: float, kappa_high: float) -> float:
    """The constant step of Corollary 2.5. Theorem 2.3 multiplies it by k^-beta; `P_R` allows up to twice as much.

    Example:
        >>> step_size(lipschitz=2, kappa_low=0.5, kappa_high=5)
        0.01
    """
    _check_positive(lipschitz=lipschitz, kappa_low=kappa_low, kappa_high=kappa_high)
    return kappa_low / (lipschitz * kappa_high * kappa_high)


def output_weight(step: float, step_limit: float) -> float:
    """`P_R(k)` of Theorem 2.4 up to a factor, for a step alpha_k and `step_limit = 2 * step_size(...)`.

    Example:
        >>> output_weight(0.01, step_limit=0.02)
        0.005
    """
    if not 0 <= step <= step_limit:
        raise ValueError(f"P_R needs steps from 0 to {step_limit:g}; got {step:g}. Take smaller steps.")
    return step * (1 - step / step_limit)


def batch_size(sfo_calls: int, sigma: float, lipschitz: float, d_tilde: float = 1.0) -> int:
    """m of Corollary 2.5, for a budget of `sfo_calls` and gradient noise `sigma`. `d_tilde` is its free constant.

    Example:
        >>> batch_size(sfo_calls=10_000, sigma=1, lipschitz=2)
        50
    """
    _check_positive(sfo_calls=sfo_calls, lipschitz=lipschitz, d_tilde=d_tilde)
    return math.ceil(min(sfo_calls, max(1, sigma / lipschitz * math.sqrt(sfo_calls / d_tilde))))


def variance_reduced_settings(
    num_examples: int, batch_size: int, lipschitz: float, kappa_high: float, mu: float
) -> tuple[float, int]:
    """The step size and q of Theorem 4.1, for a `mu` (its mu_0) in (0, 1) that meets the theorem's condition.

    Example:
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
