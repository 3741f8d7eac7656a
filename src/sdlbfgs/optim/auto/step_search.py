"""The longest step that is safe for a pretrained model, from gradients alone.

The search lengthens its steps until they overshoot. It judges a step by its echo: the slope of the next batch along
the step, over the slope of the batch that made it. Short steps have an echo of 1 without noise, and less with it. An
overshoot has a negative one. If the steps up to there add up to D, then a run of T steps gets

    step size = REACH * D * sqrt(signal / (T + SHORT_RUN)),

where the signal is the median echo of the short steps.
"""

import math
from dataclasses import dataclass, field
from itertools import pairwise
from statistics import fmean, median

from sdlbfgs.optim.core.scalars import clamped

FIRST_SIZE, GREATEST_SIZE = 1e-5, 1e9  # a loss with no minimum never overshoots
GROWTH = 1.5  # per step
LONGEST_JUMP = 4  # from one step to the next, as where a warm-up ends
REACH = 2.2
SHORT_RUN = 200  # steps
LEAST_SIGNAL, LEAST_NOISE = 0.05, 0.1
EVIDENCE = 3  # the overshoot that ends the search, in units of noise^2 / signal
EVIDENCE_LIMITS = 3, 8  # in units of the noise
LEAST_ECHOES = 6  # before which the noise is unknown
SEARCHES = 3  # at the most
AGREEMENT = 2  # a search that finds less than this times the last one's size is the last
# A ruined network has no echo. So only a clear one allows steps above this share of the weights' root mean square.
LONGEST_STEP, CLEAR_ECHO = 0.5, 0.5
FULL_REVERSAL, SWINGS_OF = -0.9, 8  # an echo, and the number of the last ones to look at
LEAST_SCALE = 0.02  # for weights that begin at zero


@dataclass
class StepSearch:
    """Steps are in doubt while their echoes add up to less than zero, as in Page's cumulative sum test."""

    size: float = FIRST_SIZE
    searches_left: int = SEARCHES
    found: float = 0.0  # by the searches so far
    signal: float = LEAST_SIGNAL  # the median echo of the steps that are not in doubt
    last_step: float = 0.0  # the size times the user's factor
    distance: float = 0.0  # D, of those steps since the last overshoot
    doubted: list[float] = field(default_factory=list)  # the lengths of the others
    echoes: list[float] = field(default_factory=list)  # of both

    @property
    def is_on(self) -> bool:
        return self.searches_left > 0

    def judge(self, echo: float, weight_scale: float, total_steps: int) -> bool:
        """Takes note of the last step. Returns whether the steps in doubt have overshot."""
        self.echoes.append(clamped(echo, -1.0, 1.0))
        self.doubted.append(self.last_step)
        overshoot = -sum(self.echoes[-len(self.doubted) :])
        is_wild = self.last_step > LONGEST_STEP * max(weight_scale, LEAST_SCALE) and echo < CLEAR_ECHO
        if len(self.echoes) >= LEAST_ECHOES and (is_wild or self._swings() or overshoot >= self._enough()):
            self._conclude(total_steps)
            return True
        if overshoot <= 0:
            self.distance, self.doubted = self.distance + sum(self.doubted), []
            self.signal = max(median(self.echoes), LEAST_SIGNAL)
        self.size *= math.sqrt(GROWTH) if self.doubted else GROWTH
        return False

    def fit_to(self, factor: float) -> None:
        """The next step will be `factor` times the size."""
        if factor:
            self.size = min(self.size, GREATEST_SIZE, LONGEST_JUMP * (self.last_step or math.inf) / factor)
            self.last_step = self.size * factor

    def _conclude(self, length: int) -> None:
        """What overshot may have been one easy part of the loss, so another search follows until two agree."""
        size = REACH * math.sqrt(self.signal / (length + SHORT_RUN)) * (self.distance + self.doubted[0])
        self.searches_left = self.searches_left - 1 if size > AGREEMENT * self.found else 0
        self.size = self.found = max(self.found, size)
        self.distance, self.doubted, self.echoes = 0.0, [], []

    def _swings(self) -> bool:
        """Along a single direction, ever longer steps to and fro have echoes of 1 and -1, which never add up."""
        reversals = sum(echo < FULL_REVERSAL for echo in self.echoes[-SWINGS_OF:])
        return 2 * reversals >= SWINGS_OF and (self.found > 0 or self.last_step > LONGEST_STEP)

    def _enough(self) -> float:
        """The fainter the signal, the longer a run of negative echoes can be chance."""
        noise = max(fmean(abs(b - a) for a, b in pairwise(self.echoes)), LEAST_NOISE)
        return noise * clamped(EVIDENCE * noise / self.signal, *EVIDENCE_LIMITS)
