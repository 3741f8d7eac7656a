"""The count of what a run has spent, against what it may spend."""

import math
from dataclasses import dataclass
from fractions import Fraction

from sdlbfgs.lightning.objective import Count


@dataclass(kw_only=True)
class Meter(Count):
    """Counts steps, SFO calls and seconds against their limits, of which there is always one.

    The seconds change only between steps, so the last step may run past theirs.
    """

    max_sfo: int | None
    max_steps: int | None
    max_seconds: float | None = None
    max_epochs: int | None = None  # it serves for planning only where the length of an epoch is not known
    epochs: int = 0  # that have ended
    step: int = 0
    seconds: float = 0.0
    wanted: int = 0  # the SFO calls that the budget would need for what it last refused
    timed_sfo: int = 0  # the SFO calls that the seconds cover
    first_rate: float = 1.0  # a guess of the SFO calls a second, from before the first step

    def affords(self, sfo: int) -> bool:
        """Tells whether the budget allows one more step that costs `sfo`."""
        if self.max_sfo is not None and self.sfo + sfo > self.max_sfo:
            self.wanted = self.sfo + sfo
            return False
        spent = (self.step, self.max_steps), (self.seconds, self.max_seconds), (self.epochs, self.max_epochs)
        return all(amount < (limit or math.inf) for amount, limit in spent)

    def sfo_in_time(self) -> float:
        """Returns how many more SFO calls the seconds will allow, at the rate so far."""
        if self.max_seconds is None:
            return math.inf
        # `first_rate` counts as if it had held for a hundredth of the budget, so one slow step does not set the plan.
        prior = self.max_seconds / 100
        rate = (self.timed_sfo + self.first_rate * prior) / (self.seconds + prior)
        untimed_sfo = self.sfo - self.timed_sfo
        return max((self.max_seconds - self.seconds) * rate - untimed_sfo, 0)

    def steps_left(self, sfo: int | Fraction) -> int | None:
        """Returns how many more steps of this cost the budget allows, or None if that cannot be known."""
        limits = []
        if self.max_steps is not None:
            limits.append(self.max_steps - self.step)
        if self.max_sfo is not None:
            limits.append((self.max_sfo - self.sfo) // sfo)
        if self.max_seconds is not None:
            limits.append(math.ceil(self.sfo_in_time() / sfo))
        return max(min(limits), 1) if limits else None

    def fraction(self, ahead: int = 0) -> float:
        """Returns the share spent of whichever limit is nearest, now or after a step of `ahead` SFO calls."""
        steps = self.step
        seconds = self.seconds
        if ahead:
            steps += 1
            seconds += ahead * self.seconds / max(self.sfo, 1)
        spent: list[tuple[float, float | None]] = [
            (self.sfo + ahead, self.max_sfo),
            (steps, self.max_steps),
            (seconds, self.max_seconds),
        ]
        if self.max_epochs and not self.max_steps:
            spent.append((self.epochs + bool(ahead) / 2, self.max_epochs))
        return max((amount / limit for amount, limit in spent if limit), default=0.0)
