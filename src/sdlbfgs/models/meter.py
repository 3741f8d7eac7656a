"""What a run has spent, and what it may spend."""

from dataclasses import dataclass


@dataclass
class Meter:
    max_sfo: int | None
    max_steps: int | None
    step: int = 0
    sfo: int = 0
    seconds: float = 0.0
    wanted: int = 0  # the SFO calls that the budget would need for what it last refused

    def affords(self, sfo: int) -> bool:
        """Whether the budget allows one more step that costs `sfo`."""
        if self.max_sfo is not None and self.sfo + sfo > self.max_sfo:
            self.wanted = self.sfo + sfo
            return False
        return self.max_steps is None or self.step < self.max_steps

    def steps_left(self, sfo: int) -> int:
        """How many more steps of this cost the budget allows. It always has one limit or both."""
        by_steps = [] if self.max_steps is None else [self.max_steps - self.step]
        return min(by_steps if self.max_sfo is None else [*by_steps, (self.max_sfo - self.sfo) // sfo])

    def fraction(self) -> float:
        """The share spent of whichever budget is nearer its end."""
        return self.fraction_at(self.step, self.sfo)

    def fraction_at(self, step: int, sfo: int) -> float:
        return max(sfo / self.max_sfo if self.max_sfo else 0.0, step / self.max_steps if self.max_steps else 0.0)
