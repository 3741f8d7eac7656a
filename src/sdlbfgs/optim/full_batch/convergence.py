"""Decides when the iteration on a fixed loss starts afresh, when it stops, and why."""

import math
from dataclasses import dataclass

import torch

from sdlbfgs.optim.core.flat import FlatParameters
from sdlbfgs.optim.full_batch.units import KINDS

PATIENCE = 6  # iterations in a row that lower neither the loss nor the gradient
GAIN = 100  # a fall of the loss counts as a gain from this many of its rounding errors on
TIE = 4  # two losses are tied within this many

CONVERGED = "Converged: this precision cannot show a lower objective."
STATIONARY = "The gradient is zero."
BLOCKED = "Stalled: the loss is NaN or infinite just beyond this point. Give bounds, or reparametrize."
ROUGH = "Stalled: no step lowers the loss, yet its gradient is not small. Look for a kink, noise or a wrong gradient."
HELD = "Nothing may move, since every group has an lr of 0."
VALLEY = "Stalled: a large parameter lies in a flat valley, which may lead to infinity. Start from other values."
REASONS = None, CONVERGED, STATIONARY, BLOCKED, ROUGH, HELD, VALLEY  # saved state holds an index into this


@dataclass
class Convergence:
    """The record of progress that tells when the iteration on one loss should stop, and why."""

    eps: float  # the relative rounding error of the loss
    lowest: float = math.inf  # of all losses
    steepest: float = 0.0  # the longest gradient at an iterate, or at the first trial of a start
    mark: float = math.inf  # the loss at the last gain
    least_gradient: float = math.inf  # since then
    idle: int = 0  # iterations since either fell
    fruitless_starts: int = 0  # fresh starts since the last gain
    reason: str | None = None  # why it has stopped

    def is_best(self, loss: float, wins_a_tie: bool, must_gain: bool) -> bool:
        """Takes note of a trial's loss, and tells whether the trial is the new best point.

        With `must_gain`, a trial after a fruitless start has to be lower by more than rounding.
        """
        if must_gain and self.fruitless_starts:
            margin = -GAIN
        elif wins_a_tie:
            margin = TIE
        else:
            margin = 0
        is_best = loss < self.lowest + margin * self.eps * abs(self.lowest)
        if is_best:
            self.lowest = min(self.lowest, loss)
        return is_best

    def goes_on(self, loss: float, gradient_norm: float) -> bool:
        """Takes note of an iterate. Returns False if this start has nothing more to give."""
        self.steepest = max(self.steepest, gradient_norm)
        self.idle += 1
        if loss < self.mark - GAIN * self.eps * abs(loss):
            self.mark = loss
            self.least_gradient = gradient_norm
            self.idle = 0
            self.fruitless_starts = 0
        elif gradient_norm < self.least_gradient / 2:
            self.least_gradient = gradient_norm
            self.idle = 0
        return self.idle < PATIENCE

    def may_start_afresh(self, gradient_norm: float, is_blocked: bool) -> bool:
        """Tells whether another start is worth trying. If not, it sets the reason for stopping."""
        if self.fruitless_starts < len(KINDS):
            self.fruitless_starts += 1
            self.idle = 0
            return True
        if is_blocked:
            self.reason = BLOCKED
        elif gradient_norm <= math.sqrt(self.eps) * self.steepest:
            self.reason = CONVERGED
        else:
            self.reason = ROUGH
        return False


def precision_of(parameters: FlatParameters) -> float:
    """Returns the machine epsilon of the least precise parameter.

    It is at most float32's, since a loss of half-precision parameters is mostly summed in float32.
    """
    coarsest = max(torch.finfo(tensor.dtype).eps for tensor in parameters.tensors)
    return min(coarsest, torch.finfo(torch.float32).eps)
