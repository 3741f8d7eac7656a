"""Takes the step x <- x - alpha H v, from a gradient estimator for v and an inverse Hessian H."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from sdlbfgs.optim.core.branchless import Flag, Scalar, may_fail, may_hold, negated, restored, scaled, zero_if_
from sdlbfgs.optim.core.flat import FlatParameters, Vector
from sdlbfgs.optim.core.oracle import Oracle
from sdlbfgs.optim.curvature.pair import Pair
from sdlbfgs.optim.paper.estimators import MiniBatch
from sdlbfgs.optim.paper.inverse_hessian import InverseHessian


class Engine:
    """Takes the steps of Algorithms 2.1 and 4.1. Its methods expect torch's gradient tracking to be off.

    A step that meets NaN leaves all as it was. Where its numbers are read, it raises at once. Where they stay on the
    device, it runs to its end, and each change of the state depends on `oracle.is_finite`.
    """

    def __init__(self, parameters: FlatParameters, estimator: MiniBatch, hessian: InverseHessian) -> None:
        self.parameters = parameters
        self.estimator = estimator
        self.hessian = hessian
        self.negative_curvature = parameters.place.number(0)  # pairs with s'y < 0
        self.damped = parameters.place.number(0)  # pairs with theta < 1
        self.has_snapshot = False
        self._uses_pairs = estimator.uses_pairs or hessian.uses_pairs
        self._point = parameters.new_vector()
        self._gradient = parameters.new_vector()
        self._s = parameters.new_vector()
        self._y = parameters.new_vector()
        limits = torch.finfo(parameters.dtype)
        self._least_ss = limits.tiny / limits.eps  # below it, inner products lose digits to underflow

    @property
    def batch_gradient(self) -> Tensor:
        """The plain gradient with which the last step began."""
        return self._gradient.flat

    @property
    def last_start(self) -> Vector:
        """The point at which the last step began."""
        return self._point

    def calls(self, extra_calls: int) -> int:
        """Returns how often a step calls the closure, if its estimate takes so many calls of its own."""
        return 1 + extra_calls + self._uses_pairs

    def step(self, oracle: Oracle, step_sizes: Sequence[Scalar]) -> Pair | None:
        """Takes a step with one step size per parameter group.

        This is the loop's body in Algorithm 2.1, and steps 6 to 8 of Algorithm 4.1.
        The paper forms a pair at the start of the next step, from the previous batch. Forming it here gives the same
        iterates with no stored batch.
        """
        self.parameters.read(self._point)
        try:
            oracle.gradient(self._gradient)
            estimate = self._estimate(oracle)
            step_size = self._propose(estimate, step_sizes)
            pair = self._move_and_measure(oracle, estimate, step_size)
        except BaseException:
            self.parameters.write(self._point)
            raise
        if pair is not None and may_hold(pair.is_usable):
            self.negative_curvature += pair.is_usable & (pair.sy < 0)
            self.damped += self.hessian.update(pair)
        self._end_step(self._share_to_keep(pair), oracle.is_finite)
        self.estimator.advance(estimate, self._y.flat, oracle.is_finite)
        return pair

    def snapshot(self, oracle: Oracle) -> None:
        """Starts an outer loop, by steps 2 and 3 of Algorithm 4.1."""
        self._measure_full_gradient(oracle)
        self._anchor_here(oracle.is_finite)

    def _measure_full_gradient(self, oracle: Oracle) -> None:
        oracle.measure(self._gradient)
        oracle.read_finite(self.parameters.space.term(self._gradient.flat, self._gradient.flat))

    def _anchor_here(self, condition: Flag) -> None:
        self.parameters.read(self._point)
        self.estimator.snapshot(self._point.flat, self._gradient.flat, condition)
        self.has_snapshot = True

    def _estimate(self, oracle: Oracle) -> Tensor:
        return self.estimator.estimate(oracle, self._point, self._gradient.flat)

    def _propose(self, estimate: Tensor, step_sizes: Sequence[Scalar], factor: Scalar = 1.0) -> Scalar | None:
        """Sets s = -alpha H v, which is equation 2.4. Each group's alpha is its step size times the factor.

        Returns alpha, or None if no one alpha describes s, since the groups differ or the weights round the step.
        """
        s = self._s.flat
        if len(set(step_sizes)) > 1:
            self.hessian.multiply(estimate, -factor, out=s)
            for part, number in zip(self._s.parts, self.parameters.group_numbers, strict=True):
                scaled(part, step_sizes[number], out=part)
            return None
        step_size = factor * step_sizes[0]
        self.hessian.multiply(estimate, -step_size, out=s)
        return None if self.parameters.rounds_steps else step_size

    def _move_and_measure(self, oracle: Oracle, estimate: Tensor, step_size: Scalar | None) -> Pair | None:
        """Moves by s and evaluates the same batch again. Returns the pair of equation 3.1, if either part needs one."""
        s = self._s.flat
        term = self.parameters.space.term
        if not self._uses_pairs:
            self._add_step()
            oracle.read_finite(term(s, s))
            return None
        ss = self._limited(self.parameters.dot(s, s))
        oracle.require_finite(ss)
        zero_if_(s, negated(oracle.is_finite))  # the closure might raise at such weights
        self._add_step()
        if self.parameters.rounds_steps:
            ss = self.parameters.dot(s, s)
            oracle.require_finite(ss)
        oracle.gradient(self._y)
        y = self._y.flat.sub_(self._gradient.flat)
        sy, yy, *slopes = oracle.read_finite(term(s, y), term(y, y), *self._slope_terms(estimate))
        is_usable = oracle.is_finite & (ss > self._least_ss)
        return Pair(s, y, ss, sy, yy, estimate, step_size, slopes, is_usable)

    def _add_step(self) -> None:
        self.parameters.add(self._s)
        if self.parameters.rounds_steps:  # the pair must describe the step that half-precision weights really took
            self.parameters.read(self._s)
            self._s.flat.sub_(self._point.flat)

    def _end_step(self, share: Scalar, is_finite: Flag) -> None:
        """Leaves the weights at this share of the step, or at its start if it was not finite."""
        is_shortened = may_hold(share < 1)
        if is_shortened:
            scaled(self._s.flat, share, out=self._s.flat)
        if is_shortened or may_fail(is_finite):
            zero_if_(self._s.flat, negated(is_finite))
            self.parameters.write(self._point)
            self._add_step()

    def _limited(self, ss: Scalar) -> Scalar:
        """Shortens s if it is too long, and returns its s's. The paper's step has no limit."""
        return ss

    def _share_to_keep(self, pair: Pair | None) -> Scalar:
        """Returns the share of s by which the weights move in the end. The paper's step keeps all."""
        return 1.0

    def _slope_terms(self, estimate: Tensor) -> list[Tensor]:
        """Returns more inner products to sum with the pair's. The paper's step needs none."""
        return []

    def vectors(self) -> dict[str, Tensor]:
        return self.estimator.vectors() | self.hessian.vectors()

    def numbers(self) -> dict[str, Any]:
        own = {"negative_curvature": self.negative_curvature, "damped": self.damped, "has_snapshot": self.has_snapshot}
        return own | self.estimator.numbers() | self.hessian.numbers()

    def restore(self, numbers: dict[str, Any]) -> None:
        self.estimator.restore(numbers)
        self.hessian.restore(numbers)
        self.negative_curvature = restored(self.negative_curvature, numbers["negative_curvature"])
        self.damped = restored(self.damped, numbers["damped"])
        self.has_snapshot = numbers["has_snapshot"]
