"""Defines the paper's optimizers. Each is a choice of a gradient estimator and an inverse Hessian."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

from torch.optim.optimizer import ParamsT

from sdlbfgs.optim.core.flat import FlatParameters
from sdlbfgs.optim.paper.base import EngineOptimizer, VarianceReducedOptimizer
from sdlbfgs.optim.paper.dense import DenseBfgs, check_dense
from sdlbfgs.optim.paper.estimators import ESTIMATORS, MiniBatch, Svrg
from sdlbfgs.optim.paper.inverse_hessian import InverseHessian
from sdlbfgs.optim.paper.limited import DAMPINGS

DELTA = 0.1  # of the paper's rule, if none is given
INITIAL_MATRICES = ("kronecker", "diagonal", "scalar")
MAX_HISTORY_SIZE = 10_000  # the algebra holds two float64 matrices of this side


class SdLBFGS(EngineOptimizer):
    """Trains by stochastic damped L-BFGS (Procedure 3.1 of the paper). A step calls its closure twice.

    It steps by `s = -lr H g`, and measures the change `y` of the same batch's gradient along `s`. Damping moves `y`
    until `s'y` is safely positive, so that `H` stays positive definite on a nonconvex loss.

    Args:
        params: Parameters, or parameter groups with their own `lr` and `weight_decay`.
        lr: The step size alpha. The method converges when a scheduler lets it decay, as in alpha / k.
        history_size: The number of curvature pairs kept, p.
        delta: The least curvature that the paper's initial matrix assumes, 0.1 by default. Raise it if a run is
            unstable.
        damping: `"initial"` damps against the initial matrix, as in the paper. `"powell"` damps against the whole
            matrix and ignores `delta`. It keeps more of the curvature, and needs large batches.
        adaptive: Whether to find the scale and the step size from the pairs, which the paper does not do. `delta`
            then plays no part, and `lr` only sets the first step size. By default it does so, unless you give a
            `delta` or another `damping`. `False` is the paper's method exactly.
        initial_matrix: The form of the adaptive rules' initial matrix: `"kronecker"`, `"diagonal"` or `"scalar"`.
            The default is the first, in which a layer that is sharded or too large gets the diagonal.

    Examples:
        >>> import torch
        >>> x = torch.tensor([3.0, -2.0], requires_grad=True)
        >>> optimizer = SdLBFGS([x], lr=0.5)
        >>> def closure():  # on one batch
        ...     optimizer.zero_grad()
        ...     loss = (x - 1).square().sum()
        ...     loss.backward()
        ...     return loss
        >>> for step in range(50):
        ...     _ = optimizer.step(closure)
        >>> [round(value, 2) for value in x.tolist()]
        [1.0, 1.0]

    References:
        Wang, Ma, Goldfarb and Liu, Stochastic Quasi-Newton Methods for Nonconvex Stochastic Optimization (2017).
    """

    _method = "SdLBFGS"
    _options = ("history_size", "delta", "damping", "adaptive", "initial_matrix")

    def __init__(
        self,
        params: ParamsT,
        lr: float = 0.1,
        history_size: int = 20,
        delta: float | None = None,
        damping: str = "initial",
        adaptive: bool | None = None,
        initial_matrix: str | None = None,
    ) -> None:
        super().__init__(params, {"lr": lr, **_lbfgs_options(history_size, delta, damping, adaptive, initial_matrix)})

    def _hessian(self, parameters: FlatParameters, options: dict[str, Any]) -> InverseHessian:
        return _lbfgs(parameters, options)


class SdLBFGSVR(VarianceReducedOptimizer):
    """Trains by `SdLBFGS` with variance reduction (Algorithm 4.1), which converges at a constant step size.

    In place of the batch's gradient `g(x)`, it takes `g(x) - g(snapshot) + the full gradient at the snapshot`. Call
    `snapshot` before the first step and about once a pass.

    Args:
        params: Parameters, or parameter groups with their own `lr` and `weight_decay`.
        lr: The step size alpha, which may stay constant.
        history_size: The number of curvature pairs kept, p.
        delta: The least curvature that the paper's initial matrix assumes, as in `SdLBFGS`.
        damping: `"initial"`, as in the paper, or `"powell"`. `SdLBFGS` describes them.
        estimator: `"svrg"`, as in the paper, calls the closure three times a step. `"sarah"` calls it twice.
        adaptive: Whether to find the scale and the step size from the pairs, as in `SdLBFGS`. It needs the
            paper's `damping` and `estimator`, and is the default with those, unless you give a `delta`.
        initial_matrix: `"kronecker"`, `"diagonal"` or `"scalar"`, as in `SdLBFGS`.

    Examples:
        >>> import torch
        >>> x = torch.tensor([3.0, -2.0], requires_grad=True)
        >>> optimizer = SdLBFGSVR([x], lr=0.5)
        >>> def closure():  # on one batch
        ...     optimizer.zero_grad()
        ...     loss = (x - 1).square().sum()
        ...     loss.backward()
        ...     return loss
        >>> for step in range(50):
        ...     if step % 10 == 0:
        ...         _ = optimizer.snapshot(closure)  # on the whole training set
        ...     _ = optimizer.step(closure)
        >>> [round(value, 2) for value in x.tolist()]
        [1.0, 1.0]

    References:
        Wang, Ma, Goldfarb and Liu, Stochastic Quasi-Newton Methods for Nonconvex Stochastic Optimization (2017).
    """

    _method = "SdLBFGSVR"
    _options = ("history_size", "delta", "damping", "estimator", "adaptive", "initial_matrix")

    def __init__(
        self,
        params: ParamsT,
        lr: float = 0.1,
        history_size: int = 20,
        delta: float | None = None,
        damping: str = "initial",
        estimator: str = "svrg",
        adaptive: bool | None = None,
        initial_matrix: str | None = None,
    ) -> None:
        _check_choice("estimator", estimator, ESTIMATORS)
        if adaptive and estimator != "svrg":
            raise ValueError(f"adaptive=True needs the paper's estimator. Leave out estimator={estimator!r}.")
        adaptive = adaptive if estimator == "svrg" else False
        options = _lbfgs_options(history_size, delta, damping, adaptive, initial_matrix)
        super().__init__(params, {"lr": lr, **options, "estimator": estimator})

    def _estimator(self, parameters: FlatParameters, options: dict[str, Any]) -> MiniBatch:
        return ESTIMATORS[options["estimator"]](parameters)

    def _hessian(self, parameters: FlatParameters, options: dict[str, Any]) -> InverseHessian:
        return _lbfgs(parameters, options)


class SdBFGS(EngineOptimizer):
    """Trains at most 10,000 parameters by stochastic damped BFGS, with a dense matrix. A step calls its closure twice.

    Args:
        params: Parameters, or parameter groups with their own `lr` and `weight_decay`.
        lr: The step size alpha, which a scheduler should let decay.

    Examples:
        >>> import torch
        >>> x = torch.tensor([3.0, -2.0], requires_grad=True)
        >>> optimizer = SdBFGS([x], lr=0.5)
        >>> def closure():  # on one batch
        ...     optimizer.zero_grad()
        ...     loss = (x - 1).square().sum()
        ...     loss.backward()
        ...     return loss
        >>> for step in range(50):
        ...     _ = optimizer.step(closure)
        >>> [round(value, 2) for value in x.tolist()]
        [1.0, 1.0]

    References:
        Wang, Ma, Goldfarb and Liu, Stochastic Quasi-Newton Methods for Nonconvex Stochastic Optimization (2017).
    """

    _method = "SdBFGS"

    def __init__(self, params: ParamsT, lr: float = 0.1) -> None:
        super().__init__(params, {"lr": lr})
        check_dense([tensor for group in self._trainable() for tensor in group])

    def _hessian(self, parameters: FlatParameters, options: dict[str, Any]) -> InverseHessian:
        return DenseBfgs(parameters)


class SVRG(VarianceReducedOptimizer):
    """Trains by the stochastic variance-reduced gradient, which is `SdLBFGSVR` with the identity in place of `H`.

    Call `snapshot` before the first step and about once a pass. A step calls its closure twice.

    Args:
        params: Parameters, or parameter groups with their own `lr` and `weight_decay`.
        lr: The step size, which may stay constant.

    Examples:
        >>> import torch
        >>> x = torch.tensor([3.0, -2.0], requires_grad=True)
        >>> optimizer = SVRG([x], lr=0.1)
        >>> def closure():  # on one batch
        ...     optimizer.zero_grad()
        ...     loss = (x - 1).square().sum()
        ...     loss.backward()
        ...     return loss
        >>> for step in range(50):
        ...     if step % 10 == 0:
        ...         _ = optimizer.snapshot(closure)  # on the whole training set
        ...     _ = optimizer.step(closure)
        >>> [round(value, 2) for value in x.tolist()]
        [1.0, 1.0]

    References:
        Johnson and Zhang, Accelerating Stochastic Gradient Descent using Predictive Variance Reduction (2013).
    """

    _method = "SVRG"

    def __init__(self, params: ParamsT, lr: float = 0.1) -> None:
        super().__init__(params, {"lr": lr})

    def _estimator(self, parameters: FlatParameters, options: dict[str, Any]) -> MiniBatch:
        return Svrg(parameters)


def _lbfgs(parameters: FlatParameters, options: dict[str, Any]) -> InverseHessian:
    return DAMPINGS[options["damping"]](parameters, options["history_size"], options["delta"])


def _lbfgs_options(
    history_size: int, delta: float | None, damping: str, adaptive: bool | None, initial_matrix: str | None
) -> dict[str, Any]:
    """Checks the options of the L-BFGS matrix, and returns them as entries of a parameter group."""
    if adaptive is None:
        adaptive = delta is None and damping == "initial"
    delta = DELTA if delta is None else delta
    if not isinstance(history_size, Integral) or not 0 <= history_size <= MAX_HISTORY_SIZE:
        raise ValueError(f"history_size must be a whole number from 0 to {MAX_HISTORY_SIZE:,}; got {history_size!r}.")
    if not isinstance(delta, Real) or not 0 < delta < math.inf:
        raise ValueError(f"delta must be a finite number above 0; got {delta!r}.")
    _check_choice("damping", damping, DAMPINGS)
    if adaptive not in (True, False):
        raise ValueError(f"adaptive must be True or False; got {adaptive!r}.")
    if adaptive and damping != "initial":
        raise ValueError(f"adaptive=True needs the paper's damping. Leave out damping={damping!r}.")
    if initial_matrix is not None:
        _check_choice("initial_matrix", initial_matrix, INITIAL_MATRICES)
        if not adaptive:
            raise ValueError("initial_matrix belongs to the adaptive rules. Leave it out, or pass adaptive=True.")
    options = {"history_size": int(history_size), "delta": float(delta), "damping": damping}
    # A key is left out when off: a distributed checkpoint must have every key of the groups, and old ones lack these.
    if adaptive:
        options["adaptive"] = True
    if adaptive and initial_matrix != "scalar":
        options["initial_matrix"] = initial_matrix or INITIAL_MATRICES[0]
    return options


def _check_choice(name: str, value: str, choices: Collection[str]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}; got {value!r}.")
