"""Ends a run under the paper's rule whose loss is still finite, but has blown up beyond recovery."""

import math
from collections import deque

from sdlbfgs.training.methods.base import Diverged

BLOWN_UP = 1e6  # times the size of the first objective
STEPS = 25  # in each of two windows
RECOVERY = 0.9  # a run may yet recover if its least loss falls to this share from one window to the next


class BlowUp:
    """Follows the steps' losses while they are far above the start."""

    def __init__(self) -> None:
        self._limit = math.inf
        self._losses: deque[float] = deque(maxlen=2 * STEPS)

    def start_at(self, objective: float) -> None:
        self._limit = BLOWN_UP * abs(objective) or math.inf

    def judge(self, loss: float) -> None:
        if not loss > self._limit:
            self._losses.clear()
            return
        self._losses.append(loss)
        losses = list(self._losses)
        if len(losses) == 2 * STEPS and min(losses[STEPS:]) > RECOVERY * min(losses[:STEPS]):
            raise Diverged
