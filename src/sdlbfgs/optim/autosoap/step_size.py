"""Steers one step size for all layers, by the slope of the loss along the path of the last steps.

A new batch had no part in those steps. If its loss still falls along their path, they were too short, and if it rises,
they were too long for now, though a slight rise pays later (Wu et al. 2018). Each rise beyond that slows all later
changes, as in Kesten's rule (1958), so the size settles and can still correct itself. Noise can hide that steps are too
long, so past a ceiling the size grows slowly, and only while the gradients neither fall nor rise.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from sdlbfgs.optim.core.scalars import clamped

FIRST_SIZE = 1e-3  # a large model starts lower, so that its first step is no longer than 1 over all weights
CEILING = 0.03
DRIFT = 3.0  # for wide layers that began at random, the ceiling is this over the root of the width times the steps
USUAL_RUN = 1000  # steps, where their number is not given
GREATEST_SIZE = 1e9
GAIN = 0.25  # the most by which a step changes the logarithm of the size
GAIN_PAST_CEILING = 0.02
# The size holds between these multiples of the steepest slope so far, which is slight in a pretrained model.
SHRINKS_BELOW = -0.4
GROWS_ABOVE = -0.15
SLOWING = 2  # the gain is divided by 1 plus this times the overshoots so far
SLOWING_WITHOUT_DECAY = 0.3
RISING = 0.25  # past the ceiling, this times the logarithm of a rise in the gradients counts as an overshoot
GROWS_FROM = 0.5  # the share of the size that a schedule must leave, for the size to grow

SHORTEST_PATH = 2  # steps
LONGEST_PATH = 20
RUN_PER_PATH = 5  # between those, the path is a fifth of the run so far
WIDE_PATHS = 10, 100  # for wide layers that began at random, the path is the whole run so far, between these
SLOPE_SMOOTHING = 0.2  # one step's weight in the running mean of the path's slope
STRONGEST_SLOPE = 3  # the most that one step's slope counts for
OWN_SLOPE_SMOOTHING = 0.1
LEAST_FACTOR = 0.01  # an `lr` that drops from 1 to less than this is a rate that was meant for AdamW

NORM_SMOOTHING = 0.1  # one gradient's weight in the usual norm
FIRST_NORMS = 3  # the usual norm starts as the least of so many norms
WILD = 5  # a gradient is clipped at this multiple of the usual norm
VANISHED = 0.001  # below this share of its peak, the usual norm scales the steps
PEAK_MEMORY = 0.9995


class Layers(NamedTuple):
    """Describes the matrices that are trained. Each counts by its share of their weights."""

    width: float  # their mean short side
    wide_share: float  # of those that are wide, and began at random

    def ceiling(self, total_steps: int | None) -> float:
        """Returns the size past which growth is slow. Longer steps would drown a wide layer's weights in noise."""
        of_wide = DRIFT / math.sqrt(max(self.width, 1) * (total_steps or USUAL_RUN))
        return CEILING * min(of_wide / CEILING, 1) ** self.wide_share

    def path_memory(self, steps: int) -> float:
        """Returns the share of the path that each step keeps."""
        usual = clamped(steps / RUN_PER_PATH, SHORTEST_PATH, LONGEST_PATH)
        return 1 - 1 / (usual * (clamped(steps, *WIDE_PATHS) / usual) ** self.wide_share)


@dataclass
class Control:
    """The step size and the running means that steer it, which all parameters share. Its fields are saved by name."""

    steps: int = 0
    size: float = 0.0  # at the peak of the schedule; 0 before the first step
    slope: float = 0.0  # the running mean of the descent along the path, in units of `own_slope`
    own_slope: float = 0.0  # the running mean of a step's descent on the batch that made it
    steepest: float = 0.0  # the greatest `slope` so far, but at most 1
    overshoots: float = 0.0  # the sum of what the slopes lacked for the size to grow
    usual_norm: float = 0.0  # the running mean of the gradient's norm
    peak_norm: float = 0.0  # the slowly fading peak of the usual norm
    last_lr: float = 0.0  # the greatest of the groups' `lr` in the last step
    peak_lr: float = 0.0  # the greatest `last_lr` so far, but at most 1

    @property
    def fading(self) -> float:
        """A factor on the step size, which is below 1 once the gradients have all but vanished."""
        return min(self.usual_norm / (VANISHED * self.peak_norm), 1.0) if self.peak_norm else 1.0

    def observe_norm(self, norm: float) -> float:
        """Returns what to divide the gradient by, so that neither the loss's scale nor one wild batch plays a part."""
        if not norm:
            return self.usual_norm or 1.0
        if self.steps < FIRST_NORMS or not self.usual_norm:
            self.usual_norm = self.peak_norm = min(self.usual_norm or norm, norm)
            return norm
        self.usual_norm += NORM_SMOOTHING * (min(norm, WILD * self.usual_norm) - self.usual_norm)
        self.peak_norm = max(PEAK_MEMORY * self.peak_norm, self.usual_norm)
        return max(self.usual_norm, norm / WILD)

    def observe_rise(self, peak_before: float, ceiling: float) -> None:
        """Slows a size past the ceiling while the gradients grow. Layers that leave a saddle speed up by themselves."""
        if self.size >= ceiling and self.peak_norm > peak_before > 0:
            self.overshoots += RISING * math.log(self.peak_norm / peak_before)

    def observe_lr(self, lr: float) -> float:
        """Returns the `lr` that stands for the whole step size: 1, or a schedule's peak so far if that is less."""
        is_rate = self.last_lr == 1 and 0 < lr < LEAST_FACTOR
        self.last_lr = lr
        self.peak_lr = lr if is_rate else min(max(self.peak_lr, lr), 1.0)
        return self.peak_lr or 1.0

    def begin(self, parameter_count: int) -> None:
        """Sets the first step size."""
        self.size = min(FIRST_SIZE, 1 / math.sqrt(parameter_count))

    def steer(self, path_slope: float, share: float, decays: bool, is_guarded: bool, ceiling: float) -> None:
        """Changes the size, after a new batch has shown this slope along the path.

        `share` is what the schedule leaves of the size, and steps that it has cut are meant to be too short. Where
        nothing `decays` the steps, a size that had settled too high would spike for ever, so it stays freer to fall.
        """
        if not self.own_slope:
            return
        excess = self._observe_slope(path_slope / self.own_slope, ceiling)
        grows = excess > 0
        if grows and share < GROWS_FROM:
            return
        slowing_rate = SLOWING if decays or grows else SLOWING_WITHOUT_DECAY
        slowing = 1 + slowing_rate * self.overshoots
        if grows and self.size >= ceiling:
            is_far = is_guarded and not self.overshoots and self.slope > 1  # as where the targets are not scaled
            gain = GAIN if is_far else GAIN_PAST_CEILING * max(self.slope, 0)
            growth = gain * self.usual_norm / self.peak_norm
            self.size = min(self.size * math.exp(growth / slowing), GREATEST_SIZE)
        else:
            least_gain = GAIN_PAST_CEILING if self.size > ceiling else 0
            gain = max(GAIN / slowing, least_gain)
            if grows and not self.overshoots:  # or noisy gradients would leave a short run's steps too short
                excess /= math.sqrt(self.steepest)
            self.size = min(self.size * math.exp(gain * clamped(excess, -1, 1)), max(self.size, ceiling))

    def _observe_slope(self, slope: float, ceiling: float) -> float:
        """Adds a slope to the running mean. Returns how far that lies outside the band in which the size holds."""
        self.slope += SLOPE_SMOOTHING * (clamped(slope, -STRONGEST_SLOPE, STRONGEST_SLOPE) - self.slope)
        self.steepest = clamped(self.slope, self.steepest, 1)
        tolerance = self.steepest if self.size <= ceiling else 0
        low = SHRINKS_BELOW * tolerance
        high = GROWS_ABOVE * tolerance
        self.overshoots += max(high - self.slope, 0)
        return self.slope - clamped(self.slope, low, high)

    def observe_step(self, own_slope: float) -> None:
        """Adds a step's descent on its own batch to the running mean."""
        weight = OWN_SLOPE_SMOOTHING if self.own_slope else 1
        self.own_slope += weight * (abs(own_slope) - self.own_slope)
