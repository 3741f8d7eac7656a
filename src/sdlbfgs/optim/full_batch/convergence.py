"""When the iteration on a fixed loss starts afresh, when it stops, and why."""

import math
from dataclasses import dataclass

import torch

from sdlbfgs.optim.core.flat import FlatParameters
from sdlbfgs.optim.full_batch.units import KINDS

PATIENCE = 6  # iterations in a row that lower neither the loss nor the gradient
GAIN, TIE = 100, 4  # roundings of the loss

CONVERGED = "Converged: this precision cannot show a lower objective."
STATIONARY = "The gradient is zero."
BLOCKED = "Stalled: the loss is NaN or infinite just beyond this point. Give bounds, or reparametrize."
ROUGH = "Stalled: no step lowers the loss, yet its gradient is not small. Look for a kink, noise or a wrong gradient."
HELD = "Nothing may move, since every group has an lr of 0."
REASONS = None, CONVERGED, STATIONARY, BLOCKED, ROUGH, HELD  # saved state has their numbers


@dataclass
class Convergence:
    """The record of progress that tells when the iteration on one loss should stop, and why."""

    eps: float
    lowest: float = math.inf  # of all losses
    steepest: float = 0.0  # the longest gradient at an iterate, or at the first trial of a start
    mark: float = math.inf  # the loss at the last gain
    least_gradient: float = math.inf  # since then
    idle: int = 0  # iterations since either fell
    fruitless_starts: int = 0
    reason: str | None = None  # why it has stopped

    def is_best(self, loss: float, wins_a_tie: bool, must_gain: bool) -> bool:
        """Takes note of a trial."""
        margin = -GAIN if must_gain and self.fruitless_starts else TIE * wins_a_tie
        if is_best := loss < self.lowest + margin * self.eps * abs(self.lowest):
            self.lowest = min(self.lowest, loss)
        return is_best

    def goes_on(self, loss: float, gradient_norm: float) -> bool:
        """Takes note of an iterate. Returns False if this start has nothing more to give."""
        self.steepest = max(self.steepest, gradient_norm)
        self.idle += 1
        if loss < self.mark - GAIN * self.eps * abs(loss):
            self.mark, self.least_gradient, self.idle, self.fruitless_starts = loss, gradient_norm, 0, 0
        elif gradient_norm < self.least_gradient / 2:
            self.least_gradient, self.idle = gradient_norm, 0
        return self.idle < PATIENCE

    def may_start_afresh(self, gradient_norm: float, is_blocked: bool) -> bool:
        """Tells whether another start is worth trying. If not, it sets the reason for stopping."""
        if self.fruitless_starts < len(KINDS):
            self.fruitless_starts, self.idle = self.fruitless_starts + 1, 0
            return True
        is_flat = gradient_norm <= math.sqrt(self.eps) * self.steepest
        self.reason = BLOCKED if is_blocked else CONVERGED if is_flat else ROUGH
        return False


def precision_of(parameters: FlatParameters) -> float:
    """Returns the machine epsilon of the least precise parameter.

    It is at most float32's, since a loss of half-precision parameters is mostly summed in float32.
    """
    return min(max(torch.finfo(tensor.dtype).eps for tensor in parameters.tensors), torch.finfo(torch.float32).eps)
