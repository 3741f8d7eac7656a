"""The damping of Gauss-Newton on batches, which is a share of the usual r'r. That share bounds a step's length.

While the loss keeps falling, the residuals are signal, and the share is small. Once the loss stays level they are
mostly noise, which a step should not fit, and the share is large.
"""

from typing import NamedTuple

LEAST_SHARE = 0.003
MOST_SHARE = 0.3
SHARPNESS = 8  # the power of the loss's fall by which the share shrinks
RECENT_RATE = 0.2
PAST_SPAN = 4  # the past is about the last quarter of the steps
RISE = 100  # of the caution after a step that failed. It halves after each other step.


class Damping(NamedTuple):
    """Two running means of r'r. One batch's own would make light of the few batches that hold most of the loss."""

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
        past = self.past + min(PAST_SPAN / max(steps, 1), RECENT_RATE / PAST_SPAN) * (squares - self.past)
        return Damping(recent, past, self.caution)

    def after_step(self, has_failed: bool) -> "Damping":
        return self._replace(caution=min(self.caution * RISE, RISE**8) if has_failed else max(self.caution / 2, 1.0))
