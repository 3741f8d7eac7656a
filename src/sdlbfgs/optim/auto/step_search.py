"""The longest step that is safe for a pretrained model, from gradients alone.

The search lengthens its steps until they overshoot. It judges a step by a ratio of slopes along it: that of the
next batch, over that of the batch that made it. Short steps have a ratio of 1 without noise, and less with it. An
overshoot has a negative one. If the steps up to there add up to D, then a run of T steps gets

    step size = REACH * D * sqrt(signal / (T + SHORT_RUN)),

where the signal is the median ratio of the short steps.
"""

import math
from copy import deepcopy
from dataclasses import asdict, dataclass, field
from itertools import pairwise
from statistics import fmean, median
from typing import Any

from sdlbfgs.optim.core.scalars import clamped

FIRST_SIZE, GREATEST_SIZE = 1e-5, 1e9  # a loss with no minimum never overshoots
GROWTH = 1.5  # per step
LONGEST_JUMP = 4  # from one step to the next, as where a warm-up ends
REACH = 2.2
SHORT_RUN = 200  # steps
LEAST_SIGNAL, LEAST_NOISE = 0.05, 0.1
EVIDENCE = 3  # the overshoot that ends the search, in units of noise^2 / signal
EVIDENCE_LIMITS = 3, 8  # in units of the noise
LEAST_RATIOS = 6  # before which the noise is unknown
SEARCHES = 3  # at the most
AGREEMENT = 2  # a search that finds less than this times the last one's size is the last
# A ruined network's ratio is near 0. Only a clear one allows steps above this share of the weights' root mean square.
LONGEST_STEP, CLEAR_RATIO = 0.5, 0.5
FULL_REVERSAL, SWINGS_OF = -0.9, 8  # a ratio, and the number of the last ones to look at
LEAST_SCALE = 0.02  # for weights that begin at zero


@dataclass
class StepSearch:
    """Steps are in doubt while their ratios add up to less than zero, as in Page's cumulative sum test."""

    size: float = FIRST_SIZE
    searches_left: int = SEARCHES
    found: float = 0.0  # by the searches so far
    signal: float = LEAST_SIGNAL  # the median ratio of the steps that are not in doubt
    last_step: float = 0.0  # the size times the user's factor
    distance: float = 0.0  # D, of those steps since the last overshoot
    doubted: list[float] = field(default_factory=list)  # the lengths of the others
    ratios: list[float] = field(default_factory=list)  # of both

    @property
    def is_on(self) -> bool:
        return self.searches_left > 0

    def judge(self, ratio: float, weight_scale: float, total_steps: int) -> bool:
        """Takes note of the last step. Returns whether the steps in doubt have overshot."""
        self.ratios.append(clamped(ratio, -1.0, 1.0))
        self.doubted.append(self.last_step)
        overshoot = -sum(self.ratios[-len(self.doubted) :])
        is_wild = self.last_step > LONGEST_STEP * max(weight_scale, LEAST_SCALE) and ratio < CLEAR_RATIO
        if len(self.ratios) >= LEAST_RATIOS and (is_wild or self._swings() or overshoot >= self._enough()):
            self._conclude(total_steps)
            return True
        if overshoot <= 0:
            self.distance, self.doubted = self.distance + sum(self.doubted), []
            self.signal = max(median(self.ratios), LEAST_SIGNAL)
        self.size *= math.sqrt(GROWTH) if self.doubted else GROWTH
        return False

    def fit_to(self, factor: float) -> None:
        """The next step will be `factor` times the size."""
        if factor:
            self.size = min(self.size, GREATEST_SIZE, LONGEST_JUMP * (self.last_step or math.inf) / factor)
            self.last_step = self.size * factor

    def state_dict(self) -> dict[str, Any]:
        state = asdict(self)
        state["echoes"] = state.pop("ratios")  # their key in saved runs
        return state

    @classmethod
    def from_state_dict(cls, state: dict[str, Any]) -> "StepSearch":
        state = deepcopy(state)
        return cls(ratios=state.pop("echoes"), **state)

    def _conclude(self, length: int) -> None:
        """What overshot may have been one easy part of the loss, so another search follows until two agree."""
        size = REACH * math.sqrt(self.signal / (length + SHORT_RUN)) * (self.distance + self.doubted[0])
        self.searches_left = self.searches_left - 1 if size > AGREEMENT * self.found else 0
        self.size = self.found = max(self.found, size)
        self.distance, self.doubted, self.ratios = 0.0, [], []

    def _swings(self) -> bool:
        """Along a single direction, ever longer steps to and fro have ratios of 1 and -1, which never add up."""
        reversals = sum(ratio < FULL_REVERSAL for ratio in self.ratios[-SWINGS_OF:])
        return 2 * reversals >= SWINGS_OF and (self.found > 0 or self.last_step > LONGEST_STEP)

    def _enough(self) -> float:
        """The fainter the signal, the longer a run of negative ratios can be chance."""
        noise = max(fmean(abs(b - a) for a, b in pairwise(self.ratios)), LEAST_NOISE)
        return noise * clamped(EVIDENCE * noise / self.signal, *EVIDENCE_LIMITS)
