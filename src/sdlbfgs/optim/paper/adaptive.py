"""Implements `adaptive=True`, whose four rules take the place of `delta` and of a tuned step size.

The rules are not in the paper, and docs/adaptive.md explains them. The pairs, their damping, the memory and the
estimator stay the paper's.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from sdlbfgs.optim.core.flat import FlatParameters
from sdlbfgs.optim.core.oracle import Oracle
from sdlbfgs.optim.core.scalars import clamped
from sdlbfgs.optim.paper.engine import Engine
from sdlbfgs.optim.paper.estimators import MiniBatch, Svrg
from sdlbfgs.optim.paper.limited import DampedLbfgs
from sdlbfgs.optim.paper.pair import Pair

GAMMA_MEMORY = 0.98  # the weight of the past in gamma's running mean
RISE_MEMORY = 0.9  # the same, in the running mean by which the last batches confirm a rise
RATE = 0.05  # the most by which a step changes the logarithm of the step size
SETTLING = 100  # steps with no snapshot, after which that rate falls as one over their square root
REACH = 0.2  # the longest step, as a share of the weights' norm, or of 1 if that is larger
_ROUNDING = 8  # machine epsilons, within which two objectives count as equal
_OWN_NUMBERS = ("size_factor", "ceiling", "inner_steps", "last_slope", "anchor_loss", "anchor_penalty", "batch_rise")


class AdaptiveLbfgs(DampedLbfgs):
    """The paper's matrix under rule 1: gamma is |y| / |s|, or that ratio's running geometric mean if that is larger."""

    def __init__(self, parameters: FlatParameters, history_size: int) -> None:
        super().__init__(parameters, history_size, delta=0.0)
        self.mean_gamma = 0.0  # until there is a pair
        self._only_step = None if history_size else parameters.zeros()  # rule 3 needs it even with no pairs

    @property
    def last_step(self) -> Tensor:
        """The step of the newest pair."""
        return self._history.newest_step() if self._only_step is None else self._only_step

    def update(self, pair: Pair) -> bool:
        self.mean_gamma = self.mean_gamma or self.gamma
        curvature = math.sqrt(pair.yy / pair.ss)
        if curvature:
            self.mean_gamma = self.mean_gamma**GAMMA_MEMORY * curvature ** (1 - GAMMA_MEMORY)
        self.gamma = max(curvature, self.mean_gamma)
        if self._only_step is not None:
            self._only_step.copy_(pair.s)
        return self._store(pair, pair.s, self.gamma, self.gamma * pair.ss)

    def drop_pairs(self) -> None:
        self._history.clear()

    def vectors(self) -> dict[str, Tensor]:
        return super().vectors() | ({} if self._only_step is None else {"last_step": self._only_step})

    def numbers(self) -> dict[str, Any]:
        return super().numbers() | {"mean_gamma": self.mean_gamma}

    def restore(self, numbers: dict[str, Any]) -> None:
        super().restore(numbers)
        self.mean_gamma = numbers["mean_gamma"]


class AdaptiveEngine(Engine):
    """The paper's step with rules 2 to 4, which use only the gradients and losses that it computes anyway."""

    hessian: AdaptiveLbfgs

    def __init__(self, parameters: FlatParameters, estimator: MiniBatch, hessian: AdaptiveLbfgs) -> None:
        super().__init__(parameters, estimator, hessian)
        self.size_factor = 1.0  # it multiplies each group's lr
        self.ceiling = 1.0  # the largest step size allowed
        self.inner_steps = 0  # since the last snapshot, or since the start
        self.last_slope = 0.0  # v's of the last step, or 0 if that left no pair
        self.anchor_loss = math.inf  # at the last snapshot
        self.anchor_penalty = 0.0  # the weight decay's term there, which no closure's loss includes
        self.batch_rise = 0.0  # a running mean of the batch's loss, less the same batch's loss at the snapshot

    def step(self, oracle: Oracle, step_sizes: Sequence[float]) -> Pair | None:
        largest = max(step_sizes)
        factor = min(self.size_factor, self.ceiling / largest) if largest else self.size_factor
        pair = super().step(oracle, [factor * size for size in step_sizes])
        assert pair is not None
        self._note_batch_rise(oracle)
        self.inner_steps += 1
        slope = pair.slopes[0]
        if len(pair.slopes) > 1:
            # Rule 3: the size grows while the new batch says that the loss still falls along the last step.
            rate = RATE / math.sqrt(max(self.inner_steps / SETTLING, 1))
            slope_left = pair.slopes[1] / self.last_slope
            factor *= math.exp(rate * clamped(slope_left, -1, 1))
        self.size_factor = factor
        self.last_slope = min(slope, 0.0) if self._is_usable(pair) else 0.0
        if 0 < -slope < pair.sy:
            # Rule 2: the step ends at the batch's minimum along it. Its pair stays as it was measured.
            self._shorten(-slope / pair.sy)
        return pair

    def snapshot(self, oracle: Oracle) -> None:
        """Starts an outer loop, from the last snapshot again if the objective has risen since. That is rule 4."""
        self._measure_full_gradient(oracle)
        (loss,) = oracle.shared_losses()
        penalty = oracle.decay_penalty()
        if oracle.loss is not None and self._has_risen(loss, penalty):
            self._go_back()
        else:
            self._anchor_here()
            self.anchor_loss = loss
            self.anchor_penalty = penalty
        self.batch_rise = 0.0
        self.inner_steps = 0

    def _move(self, estimate: Tensor, step_sizes: Sequence[float]) -> float | None:
        """Moves the parameters, and gives the first step a length that does not depend on the scale of the loss."""
        if not self.hessian.mean_gamma:
            gamma = self.parameters.space.norm(estimate) / self._reach()
            self.hessian.gamma = gamma if 0 < gamma < math.inf else 1.0
        return super()._move(estimate, step_sizes)

    def _squared_length(self) -> float:
        """Returns s's, once it has shortened a step that is out of reach. That is the other half of rule 2."""
        ss = super()._squared_length()
        if REACH**2 < ss < math.inf:  # a shorter step is within reach of any weights, which saves their norm
            share = self._reach() / math.sqrt(ss)
            if share < 1:
                self._shorten(share)
                return super()._squared_length()
        return ss

    def _reach(self) -> float:
        return REACH * max(self.parameters.space.norm(self._point.flat), 1)

    def _shorten(self, share: float) -> None:
        """Takes the step again from its start, with this share of its length."""
        self._s.flat.mul_(share)
        self.parameters.write(self._point)
        self._add_step()

    def _slope_terms(self, estimate: Tensor) -> list[Tensor]:
        """Returns the terms of v's for this step and, if the last one left a pair, for that one."""
        steps = [self._s.flat, self.hessian.last_step] if self.last_slope else [self._s.flat]
        return [self.parameters.space.term(estimate, step) for step in steps]

    def _note_batch_rise(self, oracle: Oracle) -> None:
        if oracle.calls == 3:  # then the second call was at the snapshot
            here, at_anchor, _ = oracle.shared_losses()
            self.batch_rise = RISE_MEMORY * self.batch_rise + (1 - RISE_MEMORY) * (here - at_anchor)

    def _has_risen(self, loss: float, penalty: float) -> bool:
        """Tells whether the objective has risen since the last snapshot, and the last batches saw it rise too.

        If they saw no rise, the user has changed the loss or the weights.
        """
        penalty_rise = penalty - self.anchor_penalty
        rounding = _ROUNDING * torch.finfo(self.parameters.dtype).eps * abs(loss + penalty)
        return loss - self.anchor_loss + penalty_rise > rounding and self.batch_rise + penalty_rise > 0

    def _go_back(self) -> None:
        assert isinstance(self.estimator, Svrg)
        self.estimator.return_to_anchor()
        self.hessian.drop_pairs()
        self.last_slope = 0.0
        self.size_factor /= 2
        self.ceiling /= 2

    def numbers(self) -> dict[str, Any]:
        numbers = super().numbers()
        for name in _OWN_NUMBERS:
            numbers[name] = getattr(self, name)
        return numbers

    def restore(self, numbers: dict[str, Any]) -> None:
        super().restore(numbers)
        for name in _OWN_NUMBERS:
            setattr(self, name, numbers[name])
