"""Searches a line for a strong Wolfe point. It is told one trial at a time, so it can pause between any two."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from sdlbfgs.optim.core.scalars import clamped

SUFFICIENT_DECREASE = 1e-4  # the share of the fall that the first slope promises
FLAT_ENOUGH = 0.9  # the share of the first slope that may be left
MAX_TRIALS = 16
MAX_REFINEMENTS = 7  # trials inside a bracket, once there is a lower point to settle for
BLIND_GROWTH = 10  # the factor on a trial's advance, where the slope has not flattened at all
GROWTHS = 1.5, 100  # the least and the greatest such factor, where it has

LENGTH_MEMORY = 0.8  # the weight of the past in the usual length
STEEPEST_FALL = 0.3  # an ideal length counts as at least this share of the usual one
NEARLY_ONE = 0.7  # from this usual length on, a search begins at 1


class Trial(NamedTuple):
    """One point on the line."""

    length: float
    rise: float  # of the loss over its start; infinity where the loss cannot be had
    slope: float


@dataclass
class UsualLength:
    """The length at which the next search should begin.

    Self-scaling only ever enlarges H. On a network, the best length then stays near a third, and a search from 1
    would take two calls where one will do.
    """

    mean: float = 1.0  # geometric, of the ideal lengths

    def observe(self, ideal: float) -> None:
        """Takes the ideal length of a finished search into the mean."""
        ideal = max(ideal, self.mean * STEEPEST_FALL)
        self.mean = min(self.mean**LENGTH_MEMORY * ideal ** (1 - LENGTH_MEMORY), 1.0)

    def first(self) -> float:
        return self.mean if self.mean < NEARLY_ONE else 1.0


@dataclass
class WolfeSearch:
    """The state of one line search for a length that meets Wolfe's conditions."""

    first_slope: float
    length: float  # of the next trial
    low: Trial  # the lowest with a sufficient decrease
    high: Trial | None = None  # a minimum lies between the two
    trials: int = 0
    refinements: int = 0
    is_over: bool = False

    @classmethod
    def begin(cls, slope: float, length: float) -> "WolfeSearch":
        return cls(slope, length, Trial(0.0, 0.0, slope))

    @property
    def is_blocked(self) -> bool:
        """Tells whether the bracket ends at a point where the loss cannot be had."""
        return self.high is not None and math.isinf(self.high.rise)

    def tell(self, rise: float, slope: float, promised: float, is_bent: bool = False) -> bool:
        """Takes the result of the trial at `length`, sets the next length, and returns whether it is the new `low`.

        `promised` is the rise that the gradient at the start predicts. A path that bounds have bent has kinks, where
        the slope may never be flat. There it need only have stopped falling.
        """
        trial = Trial(self.length, rise, slope)
        before = self.low
        self.trials += 1
        is_lower = rise <= SUFFICIENT_DECREASE * promised and rise < before.rise
        if is_lower:
            steepness = -slope if is_bent else abs(slope)
            is_flat = steepness <= -FLAT_ENOUGH * self.first_slope
            self.is_over = is_flat or self.is_blocked  # to creep up to a wall would leave no room for the next step
            if slope * (trial.length - before.length) >= 0:
                self.high = before
            self.low = trial
        else:
            self.high = trial
        if self.low.length > 0 and self.high is not None:
            self.refinements += 1
        self.is_over |= self.trials >= MAX_TRIALS or self.refinements > MAX_REFINEMENTS
        self.length = self._next_length(before, is_lower)
        return is_lower

    def _next_length(self, before: Trial, is_lower: bool) -> float:
        if not self.high:
            return _beyond(before, self.low)
        if is_lower and self.high is not before:  # the trial fell short, as interpolation does below a steep wall
            least_share = 0.3
        elif self.trials == 1:  # the first trial may be far too long
            least_share = 1e-3
        else:
            least_share = 0.02
        share = clamped(_share_between(self.low, self.high, self.trials), least_share, 0.9)
        return self.low.length + share * (self.high.length - self.low.length)

    def ideal_length(self) -> float:
        """Returns the length at which the slope would have been zero, by the first slope and the lowest trial's."""
        return self.low.length / max(1 - self.low.slope / self.first_slope, 0.1)

    @classmethod
    def as_numbers(cls, search: "WolfeSearch | None") -> dict[str, Any]:
        """Returns a search's numbers, under the same keys whether or not there is a search and a bracket."""
        numbers = vars(search or cls.begin(0.0, 0.0)).copy()
        low, high = numbers.pop("low"), numbers.pop("high")
        for name, trial in (("low", low), ("high", high or low)):
            numbers |= {f"{name}_length": trial.length, f"{name}_rise": trial.rise, f"{name}_slope": trial.slope}
        return numbers | {"has_search": search is not None, "has_high": high is not None}

    @classmethod
    def from_numbers(cls, numbers: dict[str, Any]) -> "WolfeSearch | None":
        """Returns the search that `as_numbers` was given."""
        if not numbers["has_search"]:
            return None

        def trial(name: str) -> Trial:
            return Trial(numbers[f"{name}_length"], numbers[f"{name}_rise"], numbers[f"{name}_slope"])

        return cls(
            first_slope=numbers["first_slope"],
            length=numbers["length"],
            low=trial("low"),
            high=trial("high") if numbers["has_high"] else None,
            trials=numbers["trials"],
            refinements=numbers["refinements"],
            is_over=numbers["is_over"],
        )


def _beyond(before: Trial, low: Trial) -> float:
    """Returns the length at which the slope would be zero, if it went on as it has."""
    flattening = 1 - low.slope / before.slope
    growth = clamped(1 / flattening, *GROWTHS) if flattening > 0 else BLIND_GROWTH
    return before.length + growth * (low.length - before.length)


def _share_between(low: Trial, high: Trial, trials: int) -> float:
    """Returns the share of the bracket at which the cubic through both ends is least.

    If the loss is higher at the far end, and the parabola's minimum is nearer than the cubic's, it returns the mean
    of the two, as Moré and Thuente advise.
    """
    width = high.length - low.length
    if math.isinf(high.rise):
        return 0.3 if trials == 1 else 0.1
    # In these units the bracket is 1 wide, and the slope at its low end is -1.
    fall = -low.slope * width
    if fall > 0:
        rise = (high.rise - low.rise) / fall
        end_slope = high.slope * width / fall
    else:
        rise = 0.0
        end_slope = 1.0
    by_parabola = 0.5 / max(1 + rise, 0.5)
    # The cubic is -t + square t^2 + cube t^3.
    square = 3 * rise + 2 - end_slope
    cube = end_slope - 1 - 2 * rise
    divisor = square + math.sqrt(max(square * square + 3 * cube, 0))
    by_cubic = 1 / divisor if 1 < divisor < math.inf else by_parabola
    return (by_cubic + by_parabola) / 2 if by_cubic > by_parabola and rise > 0 else by_cubic
