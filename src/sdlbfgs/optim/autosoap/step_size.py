"""One step size for all layers, steered by the slope of the loss along the path of the last steps.

A new batch had no part in those steps. If its loss still falls along their path, they were too short, and if it rises,
they were too long for now, though a slight rise pays later (Wu et al. 2018). Each rise beyond that slows all later
changes, as in Kesten's rule (1958), so the size settles and can still correct itself. Noise can hide that steps are too
long, so past a ceiling the size grows slowly, and only while the gradients have not fallen.
"""

import math
from dataclasses import dataclass

from sdlbfgs.optim.core.scalars import clamped

FIRST_SIZE = 1e-3  # or less, so that the first step is no longer than 1 over all weights
CEILING, GREATEST_SIZE = 0.03, 1e9
GAIN, GAIN_PAST_CEILING = 0.25, 0.02  # in the logarithm of the size, for each step
GROWS_ABOVE, SHRINKS_BELOW = -0.15, -0.4  # times the steepest slope so far, which is slight in a pretrained model
SLOWING, SLOWING_WITHOUT_DECAY = 2, 0.3  # of the gain, for each unit of the overshoots so far
LONGEST_PATH = 20  # steps
SMOOTHING, STRONGEST = 0.2, 3  # one step's weight in the slope's running mean, and the most that it counts for
GROWS_FROM = 0.5  # the share of the size that a schedule must leave, for the size to grow
LEAST_FACTOR = 0.01  # an `lr` that drops from 1 to less than this is a rate that was meant for AdamW
WILD = 5  # times the usual norm, from which a gradient is clipped
FIRST_NORMS = 3  # of which the least is the first usual norm
VANISHED, PEAK_MEMORY = 0.001, 0.9995  # below this share of their peak, the gradients' norm scales the steps


@dataclass
class Control:
    """The numbers that all parameters share."""

    steps: int = 0
    size: float = 0.0  # at the peak of the schedule; 0 before the first step
    slope: float = 0.0  # the running mean of the descent along the path, in units of `own_slope`
    own_slope: float = 0.0  # the running mean of a step's descent on the batch that made it
    steepest: float = 0.0  # of the slopes, and at most 1
    overshoots: float = 0.0  # the sum of what the slopes lacked for the size to grow
    usual_norm: float = 0.0  # of the gradient
    peak_norm: float = 0.0  # of the usual norm
    last_lr: float = 0.0  # the greatest of the groups'
    peak_lr: float = 0.0

    @property
    def path_memory(self) -> float:
        return 1 - 1 / clamped(self.steps / 5, 2, LONGEST_PATH)

    @property
    def fading(self) -> float:
        return min(self.usual_norm / (VANISHED * self.peak_norm), 1.0) if self.peak_norm else 1.0

    def observe_norm(self, norm: float) -> float:
        """Returns what to divide the gradient by, so that neither the loss's scale nor one wild batch plays a part."""
        if not norm:
            return self.usual_norm or 1.0
        if self.steps < FIRST_NORMS or not self.usual_norm:
            self.usual_norm = self.peak_norm = min(self.usual_norm or norm, norm)
            return norm
        self.usual_norm += 0.1 * (min(norm, WILD * self.usual_norm) - self.usual_norm)
        self.peak_norm = max(PEAK_MEMORY * self.peak_norm, self.usual_norm)
        return max(self.usual_norm, norm / WILD)

    def observe_lr(self, lr: float) -> float:
        """Returns the `lr` that stands for the whole step size: 1, or a schedule's peak so far if that is less."""
        is_rate = self.last_lr == 1 and 0 < lr < LEAST_FACTOR
        self.last_lr, self.peak_lr = lr, lr if is_rate else min(max(self.peak_lr, lr), 1.0)
        return self.peak_lr or 1.0

    def begin(self, parameter_count: int) -> None:
        self.size = min(FIRST_SIZE, 1 / math.sqrt(parameter_count))

    def steer(self, path_slope: float, share: float, decays: bool, is_guarded: bool) -> None:
        """Changes the size. `share` is what the schedule leaves of it, and such steps are meant to be too short.

        Where nothing `decays` the steps, a size that had settled too high would spike for ever, so it stays freer to
        fall. Only a run that `is_guarded` grows fast past the ceiling: in a user's loop, weights that are clamped after
        each step look just like weights that have far to go.
        """
        if not self.own_slope:
            return
        self.slope += SMOOTHING * (clamped(path_slope / self.own_slope, -STRONGEST, STRONGEST) - self.slope)
        self.steepest = clamped(self.slope, self.steepest, 1)
        tolerance = self.steepest if self.size <= CEILING else 0
        low, high = SHRINKS_BELOW * tolerance, GROWS_ABOVE * tolerance
        self.overshoots += max(high - self.slope, 0)
        excess = self.slope - clamped(self.slope, low, high)
        slowing = 1 + (SLOWING if decays or excess > 0 else SLOWING_WITHOUT_DECAY) * self.overshoots
        if excess > 0 and share < GROWS_FROM:
            return
        if excess > 0 and self.size >= CEILING:
            is_far = is_guarded and not self.overshoots and self.slope > 1  # as where the targets are not scaled
            gain = GAIN if is_far else GAIN_PAST_CEILING * max(self.slope, 0)
            growth = gain * self.usual_norm / self.peak_norm
            self.size = min(self.size * math.exp(growth / slowing), GREATEST_SIZE)
        else:
            gain = max(GAIN / slowing, GAIN_PAST_CEILING if self.size > CEILING else 0)
            if excess > 0 and not self.overshoots:  # or noisy gradients would leave a short run's steps too short
                excess /= math.sqrt(self.steepest)
            self.size = min(self.size * math.exp(gain * clamped(excess, -1, 1)), max(self.size, CEILING))

    def observe_step(self, own_slope: float) -> None:
        self.own_slope += (0.1 if self.own_slope else 1) * (abs(own_slope) - self.own_slope)
