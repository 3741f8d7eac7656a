"""Gives the adaptive rules the initial matrix M / gamma, and an estimate with less noise to match its longer steps.

docs/adaptive.md explains both. The pairs are stored as they were measured, and are damped as in the paper.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sdlbfgs.optim.core.branchless import (
    Flag,
    Scalar,
    add_scaled_,
    as_float,
    copy_if_,
    maximum,
    minimum,
    ratio,
    restored,
    scaled,
    sqrt,
    updated,
    where,
)
from sdlbfgs.optim.core.flat import FlatParameters
from sdlbfgs.optim.core.oracle import Oracle
from sdlbfgs.optim.curvature.metric import DiagonalMetric
from sdlbfgs.optim.curvature.pair import Pair
from sdlbfgs.optim.paper.adaptive import AdaptiveEngine, AdaptiveLbfgs, SizeRule, running_scale
from sdlbfgs.optim.paper.estimators import MiniBatch, Svrg

GAMMA_MEMORY = 0.95
WEIGHT_MEMORY = 0.9  # of the two sums from which the snapshot gets its weight


class Averaging(NamedTuple):
    """Holds the constants by which a step's estimate takes in the earlier ones."""

    momentum: float  # the share of the last estimate
    transport: float  # the share of the last step's y that is added to it


# These are by whether the method has variance reduction.
SIZE_RULES = {
    True: SizeRule(first=5.0, rate=0.075, settling=400),
    False: SizeRule(first=5.0, rate=0.06, settling=400, overshoot=-0.05),
}
AVERAGINGS = {True: Averaging(momentum=0.35, transport=1.0), False: Averaging(momentum=0.5, transport=0.3)}


class ScaledLbfgs(AdaptiveLbfgs):
    """The paper's matrix on H0 = M / gamma. The `ss` of its pairs is s'M^-1 s, and their `yy` is y'My."""

    def __init__(self, parameters: FlatParameters, history_size: int, metric: DiagonalMetric) -> None:
        super().__init__(parameters, history_size)
        self.metric = metric
        self._space = parameters.space
        self._direction = parameters.zeros()  # M^-1 s

    def multiply(self, vector: Tensor, scale: Scalar, out: Tensor) -> None:
        self._history.multiply(vector, self.gamma, scale, out, self.metric)

    def terms_of(self, s: Tensor, y: Tensor) -> list[Tensor]:
        """Returns this rank's parts of a pair's `ss` and `yy`."""
        self.metric.solve(s, out=self._direction)
        return [self._space.term(s, self._direction), self.metric.quadratic(y)]

    def update(self, pair: Pair) -> Flag:
        curvature = sqrt(ratio(pair.yy, pair.ss))
        first = where(curvature > 0, curvature, self.gamma)
        gamma = running_scale(where(self.mean_gamma > 0, self.mean_gamma, first), curvature, GAMMA_MEMORY)
        return self._keep(pair, self._direction, gamma, gamma)

    def vectors(self) -> dict[str, Tensor]:
        return super().vectors() | self.metric.vectors()

    def numbers(self) -> dict[str, Any]:
        return super().numbers() | self.metric.numbers()

    def restore(self, numbers: dict[str, Any]) -> None:
        super().restore(numbers)
        self.metric.restore(numbers)


class ScaledEngine(AdaptiveEngine):
    """The adaptive step in the metric M. It takes no more gradients than the paper's."""

    hessian: ScaledLbfgs

    def __init__(self, parameters: FlatParameters, estimator: MiniBatch, hessian: ScaledLbfgs) -> None:
        self.size_rule = SIZE_RULES[isinstance(estimator, Svrg)]
        self._averaging = AVERAGINGS[isinstance(estimator, Svrg)]
        super().__init__(parameters, estimator, hessian)
        self.covariance = parameters.place.number(0.0)  # of a batch's gradients here and at the snapshot
        self.variance = parameters.place.number(0.0)  # of the latter
        self._carried = parameters.zeros()  # the last estimate, moved to where its step ended
        self._averaged = parameters.zeros()
        self._unbiased = self._averaged  # this batch's own estimate
        self._weight_terms: list[Tensor] = []
        self._weight_sums: Sequence[Scalar] = ()

    def _estimate(self, oracle: Oracle) -> Tensor:
        gradient = self._gradient.flat
        self.hessian.metric.begin_step(gradient)
        self._unbiased = super()._estimate(oracle)
        self._weight_terms = []
        if oracle.calls > 1:
            self._weigh_snapshot(gradient, self._unbiased)
        momentum = minimum(1 - 1 / (as_float(self.inner_steps) + 1), self._averaging.momentum)
        add_scaled_(scaled(self._unbiased, 1 - momentum, out=self._averaged), self._carried, momentum)
        return self._averaged

    def _weigh_snapshot(self, gradient: Tensor, estimate: Tensor) -> None:
        """Makes SVRG's estimate g - c (g(anchor) - mu), with the c that would have left the last ones least noise."""
        assert isinstance(self.estimator, Svrg)
        term = self.parameters.space.term
        noise = torch.sub(gradient, estimate, out=self._averaged)
        variance = term(noise, noise)
        self._weight_terms = [term(estimate - self.estimator.full_gradient, noise) + variance, variance]
        weight = minimum(maximum(ratio(self.covariance, self.variance, otherwise=1.0), 0.0), 1.0)
        # The square allows for the noise of mu itself, as from dropout, which pushes all of a loop's steps one way.
        add_scaled_(estimate, noise, 1 - weight * weight)

    def _slope_terms(self, estimate: Tensor) -> list[Tensor]:
        """Returns the slopes, the pair's terms in the metric, and those of the snapshot's weight."""
        term = self.parameters.space.term
        slopes = [term(estimate, self._s.flat), term(self._unbiased, self.hessian.last_step)]
        return [*slopes, *self.hessian.terms_of(self._s.flat, self._y.flat), *self._weight_terms]

    def _move_and_measure(self, oracle: Oracle, estimate: Tensor, step_size: Scalar | None) -> Pair:
        pair = super()._move_and_measure(oracle, estimate, step_size)
        assert pair is not None
        slope, slope_of_last_step, ss, yy, *self._weight_sums = pair.slopes
        is_usable = pair.is_usable & (ss > 0)
        return replace(pair, ss=ss, yy=yy, slopes=(slope, slope_of_last_step), is_usable=is_usable)

    def _end_step(self, share: Scalar, is_finite: Flag) -> None:
        super()._end_step(share, is_finite)
        self.hessian.metric.end_step(is_finite)
        add_scaled_(self._averaged, self._y.flat, share * self._averaging.transport)
        copy_if_(self._carried, self._averaged, is_finite)
        if self._weight_sums:
            covariance, variance = self._weight_sums
            self.covariance = updated(self.covariance, WEIGHT_MEMORY * self.covariance + covariance, is_finite)
            self.variance = updated(self.variance, WEIGHT_MEMORY * self.variance + variance, is_finite)

    def vectors(self) -> dict[str, Tensor]:
        return super().vectors() | {"carried": self._carried}

    def numbers(self) -> dict[str, Any]:
        return super().numbers() | {"covariance": self.covariance, "variance": self.variance}

    def restore(self, numbers: dict[str, Any]) -> None:
        super().restore(numbers)
        self.covariance = restored(self.covariance, numbers["covariance"])
        self.variance = restored(self.variance, numbers["variance"])
