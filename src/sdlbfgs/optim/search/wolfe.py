"""A strong Wolfe line search that is told one trial at a time, so that it can pause between any two."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from sdlbfgs.optim.core.scalars import clamped

SUFFICIENT_DECREASE = 1e-4
FLAT_ENOUGH = 0.9  # of the first slope
MAX_TRIALS = 16
MAX_REFINEMENTS = 7  # trials inside a bracket, once there is a lower point to settle for
LONGEST_GROWTH = 10
LENGTH_MEMORY, STEEPEST_FALL, NEARLY_ONE = 0.8, 0.3, 0.7


class Trial(NamedTuple):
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
        self.mean = min(self.mean**LENGTH_MEMORY * max(ideal, self.mean * STEEPEST_FALL) ** (1 - LENGTH_MEMORY), 1.0)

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
        return self.high is not None and math.isinf(self.high.rise)

    def tell(self, rise: float, slope: float, promised: float, is_bent: bool = False) -> bool:
        """Returns whether the trial is the new `low`. `promised` is the rise by the gradient at the start.

        A path that is bent has kinks, where the slope may never be flat. There it need only have stopped falling.
        """
        trial, before = Trial(self.length, rise, slope), self.low
        self.trials += 1
        if is_lower := rise <= SUFFICIENT_DECREASE * promised and rise < before.rise:
            is_flat = (-slope if is_bent else abs(slope)) <= -FLAT_ENOUGH * self.first_slope
            self.is_over = is_flat or self.is_blocked  # to creep up to a wall would leave no room for the next step
            if slope * (trial.length - before.length) >= 0:
                self.high = before
            self.low = trial
        else:
            self.high = trial
        self.refinements += self.low.length > 0 and self.high is not None
        self.is_over |= self.trials >= MAX_TRIALS or self.refinements > MAX_REFINEMENTS
        self.length = self._next_length(before, is_lower)
        return is_lower

    def _next_length(self, before: Trial, is_lower: bool) -> float:
        if not self.high:
            return _beyond(before, self.low)
        fell_short = is_lower and self.high is not before  # as interpolation does below a steep wall
        least = 0.3 if fell_short else 1e-3 if self.trials == 1 else 0.02
        share = clamped(_share_between(self.low, self.high, self.trials), least, 0.9)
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
        low, high = (Trial(*(numbers[f"{name}_{field}"] for field in Trial._fields)) for name in ("low", "high"))
        counts = (numbers[key] for key in ("trials", "refinements", "is_over"))
        search = cls(numbers["first_slope"], numbers["length"], low, high if numbers["has_high"] else None, *counts)
        return search if numbers["has_search"] else None


def _beyond(before: Trial, low: Trial) -> float:
    """Returns the length at which the slope would be zero, if it went on as it has."""
    flattening = 1 - low.slope / before.slope
    growth = clamped(1 / flattening, 1.5, LONGEST_GROWTH**2) if flattening > 0 else LONGEST_GROWTH
    return before.length + growth * (low.length - before.length)


def _share_between(low: Trial, high: Trial, trials: int) -> float:
    """Returns the share of the bracket at which the cubic through both ends is least.

    Below a high end the parabola has a say, as Moré and Thuente advise.
    """
    width = high.length - low.length
    if math.isinf(high.rise):
        return 0.3 if trials == 1 else 0.1
    fall = -low.slope * width  # the unit of the loss below; the unit of length is the width
    rise, end = ((high.rise - low.rise) / fall, high.slope * width / fall) if fall > 0 else (0.0, 1.0)
    parabola = 0.5 / max(1 + rise, 0.5)
    square, cube = 3 * rise + 2 - end, end - 1 - 2 * rise
    divisor = square + math.sqrt(max(square * square + 3 * cube, 0))
    share = 1 / divisor if 1 < divisor < math.inf else parabola
    return (share + parabola) / 2 if share > parabola and rise > 0 else share
