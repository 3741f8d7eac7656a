"""Evaluates trial steps, at which the closure may give NaN or raise."""

import math
import traceback
from collections.abc import Sequence

import torch
from torch import Tensor

from sdlbfgs.optim.core.errors import may_back_off
from sdlbfgs.optim.core.flat import Vector
from sdlbfgs.optim.least_squares.recording import Call, Recorder, Wanted


class Trials:
    """Evaluates the loss after a step from one point. `error` and `is_blocked` speak of the last such step."""

    def __init__(self, recorder: Recorder, start: Vector, call: Call, decays: Sequence[float], wanted: Wanted) -> None:
        self._recorder = recorder
        self._start = start
        self._call = call
        self._decays = decays
        self._wanted = wanted
        self._count = recorder.evaluation.count
        self.error: Exception | None = None
        self.is_blocked = False

    def __call__(self, step: Tensor) -> tuple[float, Tensor | None] | None:
        """Returns the loss, and the residuals if they are as many as before. Returns None if no weight moves."""
        recorder = self._recorder
        parameters = recorder.parameters
        point = (self._start.flat + step).to(parameters.dtype)
        if torch.equal(point, self._start.flat):
            return None
        loss = math.inf
        self.error = None
        try:
            if point.isfinite().all():
                parameters.write(parameters.vector(point))
                self._call(self._wanted)
                loss = recorder.loss(self._decays)
        except Exception as error:
            if not may_back_off(error):
                raise
            traceback.clear_frames(error.__traceback__)  # they hold the closure's graph
            self.error = error
        self.is_blocked = not math.isfinite(loss)
        if self.is_blocked:
            return math.inf, None
        return loss, recorder.residuals() if recorder.evaluation.count == self._count else None
