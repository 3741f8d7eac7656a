"""Says once that a run is going nowhere, and what to do about it."""

import warnings
from dataclasses import dataclass

RUNAWAY = 1000  # times the magnitude of the first loss
RUNAWAYS_IN_A_ROW, SKIPS_IN_A_ROW = 2, 10
REMEDY = "Lower lr, or raise delta or the batch size. For one fixed loss, use SSBroyden, which searches for its steps."
ADAPTIVE_REMEDY = f"Pass adaptive=True, which finds its own scale and step size. Or else: {REMEDY}"
FIXED_LOSS_REMEDY = "Check that the closure calls backward, and that the data hold no NaN."
RAN_AWAY, KEEPS_SKIPPING = "The loss has run far above its start.", "Steps keep being skipped."


@dataclass
class Watch:
    remedy: str = REMEDY
    first_loss: float | None = None
    runaways: int = 0
    skips: int = 0
    has_warned: bool = False

    def step_taken(self, loss: float | None) -> None:
        self.first_loss, self.skips = self.first_loss or loss, 0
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
