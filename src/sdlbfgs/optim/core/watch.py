"""Says once that a run is going nowhere, and what to do about it."""

import warnings
from dataclasses import dataclass

RUNAWAY = 1000  # a loss has run away once it is this many times the magnitude of the first
RUNAWAYS_IN_A_ROW = 2
SKIPS_IN_A_ROW = 10

RAN_AWAY = "The loss has run far above its start."
KEEPS_SKIPPING = "Steps keep being skipped."
REMEDY = "Lower lr, or raise delta or the batch size. For one fixed loss, use SSBroyden, which searches for its steps."
FIXED_LOSS_REMEDY = "Check that the closure calls backward, and that the data hold no NaN."


@dataclass
class Watch:
    """Counts the steps in a row that ran away or were skipped, and warns once when there are too many."""

    remedy: str = REMEDY
    first_loss: float | None = None
    runaways: int = 0
    skips: int = 0
    has_warned: bool = False

    def step_taken(self, loss: float | None) -> None:
        """Takes note of a step that succeeded. A method whose loss cannot run away passes None."""
        self.skips = 0
        self.first_loss = self.first_loss or loss
        if loss and self.first_loss:
            self.runaways = self.runaways + 1 if loss > RUNAWAY * abs(self.first_loss) else 0
        self._warn_if(self.runaways >= RUNAWAYS_IN_A_ROW, RAN_AWAY)

    def step_skipped(self) -> None:
        self.skips += 1
        self._warn_if(self.skips >= SKIPS_IN_A_ROW, KEEPS_SKIPPING)

    def _warn_if(self, is_due: bool, fault: str) -> None:
        if is_due and not self.has_warned:
            self.has_warned = True
            warnings.warn(f"{fault} {self.remedy}", RuntimeWarning, stacklevel=6)
