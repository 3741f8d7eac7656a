"""The step size of a first-order round. A step moves each weight by about this much, whatever the loss's scale."""

import math
from dataclasses import dataclass

from sdlbfgs.optim.core.scalars import clamped

RELATIVE_STEP = 0.15  # the base step size, over the weights' root mean square
BASE_LIMITS = 1e-3, 1e-2
LARGEST_RELATIVE_STEP = 0.6
RAMP_STEPS = 10
GROWTH_LIMITS = 1.1, 2.0  # per step, while the search lasts
SEARCH_SHARE = 0.1  # of a round, in which the step size can grow a thousandfold
LASTING_BOOST = 4
SLOPE_MEMORY = 0.8
SIGNIFICANT = 2  # standard deviations


@dataclass
class StepSize:
    """It ramps up to a base, grows while fresh batches show that steps are too short, and then sinks back."""

    base: float
    growth: float = 1.0
    boost: float = 1.0
    steps: int = 0
    searching: bool = True
    slope: float = 0.0  # running sums of the slopes, and of their squares
    slope_squared: float = 0.0

    @classmethod
    def for_round(cls, scale: float, length: int) -> "StepSize":
        growth = 1000 ** (1 / (SEARCH_SHARE * length))
        return cls(clamped(RELATIVE_STEP * scale, *BASE_LIMITS), clamped(growth, *GROWTH_LIMITS))

    def search(self, slope: float, scale: float) -> None:
        """`slope` is a fresh batch's gradient times the last step. The search ends once that stops being negative."""
        slope /= self.base * self.boost
        self.slope = SLOPE_MEMORY * self.slope + slope
        self.slope_squared = SLOPE_MEMORY**2 * self.slope_squared + slope * slope
        if self.steps >= RAMP_STEPS:
            if self.slope < -SIGNIFICANT * math.sqrt(self.slope_squared):
                self.boost = min(self.boost * self.growth, LARGEST_RELATIVE_STEP * scale / self.base)
            self.searching = self.slope < 0 or self.steps < 3 * RAMP_STEPS

    def next(self, left: float) -> float:
        """`left` falls from 1 to 0 as the round ends. A large boost fades too: it served to cover distance."""
        self.steps += 1
        self.boost = max(1.0, self.boost * (1 - 0.5 / (self.steps + RAMP_STEPS)))  # as 1 / sqrt(steps)
        lasting = min(self.boost, LASTING_BOOST)
        return self.base * lasting * (self.boost / lasting) ** left * left * min(1, self.steps / RAMP_STEPS)
