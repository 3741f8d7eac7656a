"""Takes the step x <- x - alpha H v, from a gradient estimator for v and an inverse Hessian H."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from sdlbfgs.optim.core.errors import NonFiniteError
from sdlbfgs.optim.core.flat import FlatParameters, Vector
from sdlbfgs.optim.core.oracle import Oracle
from sdlbfgs.optim.paper.estimators import MiniBatch
from sdlbfgs.optim.paper.inverse_hessian import InverseHessian
from sdlbfgs.optim.paper.pair import Pair


class Engine:
    """Takes the steps of Algorithms 2.1 and 4.1. Its methods expect torch's gradient tracking to be off."""

    def __init__(self, parameters: FlatParameters, estimator: MiniBatch, hessian: InverseHessian) -> None:
        self.parameters = parameters
        self.estimator = estimator
        self.hessian = hessian
        self.negative_curvature = 0  # pairs with s'y < 0
        self.damped = 0  # pairs with theta < 1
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

    def next_calls(self) -> int:
        """Returns how often the next step will call the closure."""
        return 1 + self.estimator.extra_calls() + self._uses_pairs

    def step(self, oracle: Oracle, step_sizes: Sequence[float]) -> Pair | None:
        """Takes a step with one step size per parameter group, or raises and leaves all as it was.

        This is the loop's body in Algorithm 2.1, and steps 6 to 8 of Algorithm 4.1.
        The paper forms a pair at the start of the next step, from the previous batch. Forming it here gives the same
        iterates with no stored batch.
        """
        self.parameters.read(self._point)
        try:
            oracle.gradient(self._gradient)
            estimate = self.estimator.estimate(oracle, self._point, self._gradient.flat)
            step_size = self._move(estimate, step_sizes)
            pair = self._measure(oracle, estimate, step_size)
        except BaseException:
            self.parameters.write(self._point)
            raise
        if pair is not None and self._is_usable(pair):
            self.negative_curvature += pair.sy < 0
            self.damped += self.hessian.update(pair)
        self.estimator.advance(estimate, self._y.flat)
        return pair

    def snapshot(self, oracle: Oracle) -> None:
        """Starts an outer loop, by steps 2 and 3 of Algorithm 4.1."""
        self._measure_full_gradient(oracle)
        self._anchor_here()

    def _measure_full_gradient(self, oracle: Oracle) -> None:
        oracle.measure(self._gradient)
        oracle.read_finite(self.parameters.space.term(self._gradient.flat, self._gradient.flat))

    def _anchor_here(self) -> None:
        self.parameters.read(self._point)
        self.estimator.snapshot(self._point.flat, self._gradient.flat)
        self.has_snapshot = True

    def _move(self, estimate: Tensor, step_sizes: Sequence[float]) -> float | None:
        """Moves the parameters by s = -alpha H v, which is equation 2.4.

        Returns alpha, or None if no one alpha describes s, since the groups differ or the weights rounded the step.
        """
        s = self._s.flat
        step_size = step_sizes[0] if len(set(step_sizes)) == 1 else None
        if step_size is None:
            self.hessian.multiply(estimate, -1.0, out=s)
            torch._foreach_mul_(self._s.parts, [step_sizes[number] for number in self.parameters.group_numbers])
        else:
            self.hessian.multiply(estimate, -step_size, out=s)
        self._add_step()
        return None if self.parameters.rounds_steps else step_size

    def _add_step(self) -> None:
        self.parameters.add(self._s)
        if self.parameters.rounds_steps:  # the pair must describe the step that half-precision weights really took
            self.parameters.read(self._s)
            self._s.flat.sub_(self._point.flat)

    def _squared_length(self) -> float:
        space = self.parameters.space
        return space.read(space.term(self._s.flat, self._s.flat))[0]

    def _measure(self, oracle: Oracle, estimate: Tensor, step_size: float | None) -> Pair | None:
        """Evaluates the same batch again, and returns the pair of equation 3.1 if either part needs one."""
        s = self._s.flat
        space = self.parameters.space
        if not self._uses_pairs:
            oracle.read_finite(space.term(s, s))
            return None
        ss = self._squared_length()
        if not math.isfinite(ss):  # the closure might raise at such weights
            raise NonFiniteError
        oracle.gradient(self._y)
        y = self._y.flat.sub_(self._gradient.flat)
        sy, yy, *slopes = oracle.read_finite(space.term(s, y), space.term(y, y), *self._slope_terms(estimate))
        return Pair(s, y, ss, sy, yy, estimate, step_size, slopes)

    def _slope_terms(self, estimate: Tensor) -> list[Tensor]:
        """Returns more inner products to read with the pair's. The paper's step needs none."""
        return []

    def _is_usable(self, pair: Pair) -> bool:
        return pair.ss > self._least_ss

    def vectors(self) -> dict[str, Tensor]:
        return self.estimator.vectors() | self.hessian.vectors()

    def numbers(self) -> dict[str, Any]:
        own = {"negative_curvature": self.negative_curvature, "damped": self.damped, "has_snapshot": self.has_snapshot}
        return own | self.estimator.numbers() | self.hessian.numbers()

    def restore(self, numbers: dict[str, Any]) -> None:
        self.estimator.restore(numbers)
        self.hessian.restore(numbers)
        self.negative_curvature = numbers["negative_curvature"]
        self.damped = numbers["damped"]
        self.has_snapshot = numbers["has_snapshot"]
