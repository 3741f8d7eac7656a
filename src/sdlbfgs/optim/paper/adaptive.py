"""Implements the four adaptive rules, which take the place of `delta` and of a tuned step size.

The rules are not in the paper, and docs/adaptive.md explains them. The pairs, their damping, the memory and the
estimator stay the paper's.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sdlbfgs.optim.core.branchless import (
    Flag,
    Scalar,
    as_float,
    copy_if_,
    exp,
    maximum,
    may_hold,
    minimum,
    negated,
    ratio,
    restored,
    scaled,
    sqrt,
    updated,
    where,
)
from sdlbfgs.optim.core.flat import FlatParameters
from sdlbfgs.optim.core.oracle import Oracle
from sdlbfgs.optim.curvature.pair import Pair
from sdlbfgs.optim.paper.engine import Engine
from sdlbfgs.optim.paper.estimators import MiniBatch, Svrg
from sdlbfgs.optim.paper.limited import DampedLbfgs

GAMMA_MEMORY = 0.98  # the weight of the past in gamma's running mean
RISE_MEMORY = 0.9  # the same, in the running mean by which the last batches confirm a rise
REACH = 0.2  # the longest step, as a share of the weights' norm, or of 1 if that is larger
_ROUNDING = 8  # machine epsilons, within which two objectives count as equal
_OWN_NUMBERS = ("size_factor", "ceiling", "inner_steps", "last_slope", "anchor_loss", "anchor_penalty", "batch_rise")


class SizeRule(NamedTuple):
    """Holds the constants of rule 3."""

    first: float = 1.0  # the first step size, as a multiple of `lr`
    rate: float = 0.05  # the most by which a step changes the logarithm of the step size
    settling: float = 100  # steps with no snapshot, after which that rate falls as one over their square root
    overshoot: float = 0.0  # the size holds where steps end this share of their slope beyond the minimum


def running_scale(mean_gamma: Scalar, curvature: Scalar, memory: float) -> Scalar:
    """Returns the running geometric mean of rule 1, after a pair whose |y| / |s| is `curvature`."""
    return where(curvature > 0, mean_gamma * ratio(curvature, mean_gamma) ** (1 - memory), mean_gamma)


def share_to_minimum(slope: Scalar, sy: Scalar) -> Scalar:
    """Returns t of rule 2, which is the share of a step at which its batch's loss is least, or 1 if it lies beyond."""
    return where((slope < 0) & (-slope < sy), ratio(-slope, sy), 1.0)


def size_change(new_slope: Scalar, old_slope: Scalar, steps: Scalar, rule: SizeRule) -> Scalar:
    """Returns the factor of rule 3, which exceeds 1 if the new batch's loss still falls along the last step."""
    rate = rule.rate / sqrt(maximum(as_float(steps) / rule.settling, 1.0))
    slope_left = where(old_slope < 0, ratio(-new_slope, -old_slope) + rule.overshoot, 0.0)
    return exp(rate * minimum(maximum(slope_left, -1.0), 1.0))


class AdaptiveLbfgs(DampedLbfgs):
    """The paper's matrix under rule 1: gamma is |y| / |s|, or that ratio's running geometric mean if that is larger."""

    def __init__(self, parameters: FlatParameters, history_size: int) -> None:
        super().__init__(parameters, history_size, delta=0.0)
        self.mean_gamma = parameters.place.number(0.0)  # until there is a pair
        self._only_step = None if history_size else parameters.zeros()  # rule 3 needs it even with no pairs

    @property
    def last_step(self) -> Tensor:
        """The step of the newest pair."""
        return self._history.newest_step() if self._only_step is None else self._only_step

    def update(self, pair: Pair) -> Flag:
        curvature = sqrt(pair.yy / pair.ss)
        mean_gamma = running_scale(where(self.mean_gamma > 0, self.mean_gamma, self.gamma), curvature, GAMMA_MEMORY)
        return self._keep(pair, pair.s, mean_gamma, gamma=maximum(curvature, mean_gamma))

    def _keep(self, pair: Pair, direction: Tensor, mean_gamma: Scalar, gamma: Scalar) -> Flag:
        """Takes the new scale, and stores the pair, damped towards `gamma * direction`."""
        self.mean_gamma = updated(self.mean_gamma, mean_gamma, pair.is_usable)
        self.gamma = updated(self.gamma, gamma, pair.is_usable)
        if self._only_step is not None:
            copy_if_(self._only_step, pair.s, pair.is_usable)
        return self._store(pair, direction, gamma, gamma * pair.ss, pair.is_usable)

    def drop_pairs(self, condition: Flag) -> None:
        self._history.clear(condition)

    def vectors(self) -> dict[str, Tensor]:
        return super().vectors() | ({} if self._only_step is None else {"last_step": self._only_step})

    def numbers(self) -> dict[str, Any]:
        return super().numbers() | {"mean_gamma": self.mean_gamma}

    def restore(self, numbers: dict[str, Any]) -> None:
        super().restore(numbers)
        self.mean_gamma = restored(self.mean_gamma, numbers["mean_gamma"])


class AdaptiveEngine(Engine):
    """The paper's step with rules 2 to 4, which use only the gradients and losses that it computes anyway."""

    hessian: AdaptiveLbfgs
    size_rule = SizeRule()

    def __init__(self, parameters: FlatParameters, estimator: MiniBatch, hessian: AdaptiveLbfgs) -> None:
        super().__init__(parameters, estimator, hessian)
        number = parameters.place.number
        self.size_factor = number(self.size_rule.first)  # it multiplies each group's lr
        self.ceiling = number(1.0)  # the largest step size allowed
        self.inner_steps = number(0)  # since the last snapshot, or since the start
        self.last_slope = number(0.0)  # v's of the last step, or 0 if that left no pair
        self.anchor_loss = number(math.inf)  # at the last snapshot
        self.anchor_penalty = number(0.0)  # the weight decay's term there, which no closure's loss includes
        self.batch_rise = number(0.0)  # a running mean of the batch's loss, less the same batch's loss at the snapshot
        self._checksum: Tensor | None = None  # of the weights as this engine left them, if it has a snapshot

    def step(self, oracle: Oracle, step_sizes: Sequence[Scalar]) -> Pair | None:
        self._note_edit()
        pair = super().step(oracle, step_sizes)
        assert pair is not None
        self._note_batch_rise(oracle)
        self._note_weights(oracle.is_finite)
        self.inner_steps += oracle.is_finite
        factor = self._capped_factor(step_sizes)
        slope, *slopes_of_last_step = pair.slopes
        if slopes_of_last_step:
            factor = factor * size_change(slopes_of_last_step[0], self.last_slope, self.inner_steps, self.size_rule)
        self.size_factor = updated(self.size_factor, factor, oracle.is_finite)
        self.last_slope = updated(self.last_slope, where(pair.is_usable, minimum(slope, 0.0), 0.0), oracle.is_finite)
        return pair

    def snapshot(self, oracle: Oracle) -> None:
        """Starts an outer loop, from the last snapshot again if the objective has risen since. That is rule 4."""
        self._measure_full_gradient(oracle)
        self._note_edit(oracle.is_finite)
        (loss,) = oracle.shared_losses()
        penalty = oracle.decay_penalty()
        has_risen = oracle.loss is not None and self._has_risen(loss, penalty)
        goes_back = oracle.is_finite & has_risen
        stays = oracle.is_finite & negated(has_risen)
        if may_hold(goes_back):
            self._go_back(goes_back)
        self._anchor_here(stays)
        self.anchor_loss = updated(self.anchor_loss, loss, stays)
        self.anchor_penalty = updated(self.anchor_penalty, penalty, stays)
        self._note_weights(oracle.is_finite)
        self.batch_rise = updated(self.batch_rise, 0.0, oracle.is_finite)
        self.inner_steps = updated(self.inner_steps, 0, oracle.is_finite)

    def _capped_factor(self, step_sizes: Sequence[Scalar]) -> Scalar:
        """Returns the factor on the groups' step sizes, which keeps them all below the ceiling."""
        return minimum(self.size_factor, ratio(self.ceiling, reduce(maximum, step_sizes), otherwise=math.inf))

    def _propose(self, estimate: Tensor, step_sizes: Sequence[Scalar], factor: Scalar = 1.0) -> Scalar | None:
        """Sets s, and gives the first step a length that does not depend on the scale of the loss."""
        hessian = self.hessian
        is_first = hessian.mean_gamma == 0
        if may_hold(is_first):
            gamma = sqrt(self.parameters.dot(estimate, estimate)) / self._reach()
            hessian.gamma = updated(hessian.gamma, where((gamma > 0) & (gamma < math.inf), gamma, 1.0), is_first)
        return super()._propose(estimate, step_sizes, self._capped_factor(step_sizes))

    def _limited(self, ss: Scalar) -> Scalar:
        """Shortens a step that is out of reach, which is the first half of rule 2."""
        if not may_hold(ss > REACH**2):  # a shorter step is within reach of any weights, which saves their norm
            return ss
        share = minimum(self._reach() / sqrt(ss), 1.0)
        if may_hold(share < 1):
            scaled(self._s.flat, share, out=self._s.flat)
        return ss * share * share

    def _reach(self) -> Scalar:
        return REACH * maximum(sqrt(self.parameters.dot(self._point.flat, self._point.flat)), 1.0)

    def _share_to_keep(self, pair: Pair | None) -> Scalar:
        """Ends the step at its batch's minimum, which is the second half of rule 2. The pair stays as it is."""
        assert pair is not None
        return share_to_minimum(pair.slopes[0], pair.sy)

    def _slope_terms(self, estimate: Tensor) -> list[Tensor]:
        """Returns the terms of v's for this step and, if the last one left a pair, for that one."""
        steps = [self._s.flat, self.hessian.last_step] if may_hold(self.last_slope < 0) else [self._s.flat]
        return [self.parameters.space.term(estimate, step) for step in steps]

    def _note_batch_rise(self, oracle: Oracle) -> None:
        if oracle.calls == 3:  # then the second call was at the snapshot
            here, at_anchor, _ = oracle.shared_losses()
            batch_rise = RISE_MEMORY * self.batch_rise + (1 - RISE_MEMORY) * (here - at_anchor)
            self.batch_rise = updated(self.batch_rise, batch_rise, oracle.is_finite)

    def _note_weights(self, condition: Flag) -> None:
        if not self.has_snapshot:
            return
        if self._checksum is None:
            self._checksum = self._present_checksum()
        else:
            copy_if_(self._checksum, self._present_checksum(), condition)

    def _note_edit(self, condition: Flag = True) -> None:
        """Gives up the way back to the snapshot if the user has changed the weights, since it would undo that."""
        if self._checksum is not None:
            is_edited = negated(self.parameters.everywhere(self._checksum == self._present_checksum()))
            self.anchor_loss = updated(self.anchor_loss, math.inf, is_edited & condition)

    def _present_checksum(self) -> Tensor:
        """Adds up the weights' bits. torch's own count of changes would miss one that goes through `.data`."""
        self.parameters.read(self._y)
        return self._y.flat.view(torch.int32).sum(dtype=torch.int32)

    def _has_risen(self, loss: Scalar, penalty: Scalar) -> Flag:
        """Tells whether the objective has risen since the last snapshot, and the last batches saw it rise too.

        If they saw no rise, the user has changed the loss.
        """
        penalty_rise = penalty - self.anchor_penalty
        rounding = _ROUNDING * torch.finfo(self.parameters.dtype).eps * abs(loss + penalty)
        return (loss - self.anchor_loss + penalty_rise > rounding) & (self.batch_rise + penalty_rise > 0)

    def _go_back(self, condition: Flag) -> None:
        assert isinstance(self.estimator, Svrg)
        self.parameters.read(self._point)
        copy_if_(self._point.flat, self.estimator.anchor, condition)
        self.parameters.write(self._point)
        self.hessian.drop_pairs(condition)
        self.last_slope = updated(self.last_slope, 0.0, condition)
        self.size_factor = updated(self.size_factor, self.size_factor / 2, condition)
        self.ceiling = updated(self.ceiling, self.ceiling / 2, condition)

    def numbers(self) -> dict[str, Any]:
        numbers = super().numbers()
        for name in _OWN_NUMBERS:
            numbers[name] = getattr(self, name)
        return numbers

    def restore(self, numbers: dict[str, Any]) -> None:
        super().restore(numbers)
        for name in _OWN_NUMBERS:
            setattr(self, name, restored(getattr(self, name), numbers[name]))
