"""Sets the damping of Gauss-Newton on batches, as a share of the usual r'r. That share bounds a step's length.

While the loss keeps falling, the residuals are signal, and the share is small. Once the loss stays level they are
mostly noise, which a step should not fit, and the share is large.
"""

from typing import NamedTuple

LEAST_SHARE = 0.003
MOST_SHARE = 0.3
SHARPNESS = 8  # the power of the loss's fall by which the share shrinks
RECENT_RATE = 0.2  # one batch's weight in the recent mean
PAST_SPAN = 4  # the past is about the last quarter of the steps
CAUTION_RISE = 100  # the caution grows by this factor after a step that failed
CAUTION_FALL = 2  # and shrinks by this one after any other step
MOST_CAUTION = CAUTION_RISE**8


class Damping(NamedTuple):
    """The damping, as two running means of r'r and a factor that rises when steps fail.

    A damping from each batch's own r'r would make light of the few batches that hold most of the loss.
    """

    recent: float = 0.0
    past: float = 0.0
    caution: float = 1.0

    @property
    def share(self) -> float:
        fall = min(self.recent / self.past, 1) if self.past else 1
        return self.caution * max(MOST_SHARE * fall**SHARPNESS, LEAST_SHARE)

    @property
    def value(self) -> float:
        return self.share * self.recent

    def after_batch(self, squares: float, steps: int) -> "Damping":
        """Returns the damping for a batch with this r'r, after so many steps."""
        if not self.recent:
            return Damping(squares, squares, self.caution)
        recent = self.recent + RECENT_RATE * (squares - self.recent)
        past_rate = min(PAST_SPAN / max(steps, 1), RECENT_RATE / PAST_SPAN)
        past = self.past + past_rate * (squares - self.past)
        return Damping(recent, past, self.caution)

    def after_step(self, has_failed: bool) -> "Damping":
        if has_failed:
            return self._replace(caution=min(self.caution * CAUTION_RISE, MOST_CAUTION))
        return self._replace(caution=max(self.caution / CAUTION_FALL, 1.0))
