"""One iteration of Levenberg-Marquardt. Between two, it keeps little more than the damping."""

import math
import traceback
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from sdlbfgs.optim.core.errors import NonFiniteError, may_back_off
from sdlbfgs.optim.core.flat import FlatParameters, Vector
from sdlbfgs.optim.full_batch.convergence import BLOCKED, CONVERGED, HELD, REASONS, ROUGH, STATIONARY, precision_of
from sdlbfgs.optim.least_squares.equations import NormalEquations
from sdlbfgs.optim.least_squares.model import Model
from sdlbfgs.optim.least_squares.recording import Recorder
from sdlbfgs.optim.least_squares.search import Found, search

FIRST_DAMPING, FALL = 1e-3, 3  # as a share of the scaled Gram matrix's trace; and its fall after each iteration
NORM_MEMORY = 0.5
NUMBERS = "damping", "rank", "iterations", "last_loss", "last_slope", "steepest"


class Solver:
    """Its methods expect torch's gradient tracking to be off."""

    def __init__(self, parameters: FlatParameters) -> None:
        self.parameters, self.recorder = parameters, Recorder(parameters)
        self._norms = parameters.zeros()  # of the Jacobian's columns, which fall no faster than by NORM_MEMORY
        self.damping, self.rank, self.iterations = 0.0, 0, 0
        self.last_loss = self.last_slope = 0.0  # where the last iteration began
        self.steepest = 0.0  # of those slopes
        self.reason: str | None = None
        self._eps = precision_of(parameters)

    def iterate(self, call: Callable[[bool], object], decays: Sequence[float], is_free: Sequence[bool]) -> None:
        """`call(with_jacobian)` records the closure. An exception leaves all as it was."""
        self.parameters.read(start := self.parameters.new_vector())
        call(True)
        model = self.recorder.model(start, decays, is_free)
        if not (math.isfinite(model.loss) and model.gradient.isfinite().all() and model.norms.isfinite().all()):
            raise NonFiniteError
        slope = model.gradient.abs().sum().item()
        if self.reason and (model.loss, slope) == (self.last_loss, self.last_slope):
            return
        trials, end = Trials(self.recorder, start, call, decays), start.flat
        try:
            if found := slope and self._search(model, trials, start.flat):
                end, self.reason = start.flat + found.step, None
            else:
                self.reason = self._reason(model, trials, start.flat) if slope else STATIONARY if any(is_free) else HELD
        finally:
            self.parameters.write(self.parameters.vector(end.to(start.flat)))
        self.steepest = max(self.steepest, slope)
        self.last_loss, self.last_slope, self.iterations = model.loss, slope, self.iterations + 1

    def _search(self, model: Model, trials: "Trials", point: Tensor) -> Found | None:
        """Before it gives up, it forgets the columns' past and tries all dampings, from next to none."""
        for is_fresh in (False, True):
            norms = model.norms if is_fresh else torch.maximum(model.norms, NORM_MEMORY * self._norms)
            model.measure_by(norms, None if is_fresh else point)
            trace = (model.norms / model.sizes).nan_to_num_(0).square().sum().item()
            least = trace * (self._eps**1.5 if is_fresh else torch.finfo(norms.dtype).eps ** 2)
            damping = least if is_fresh else max(self.damping or FIRST_DAMPING * trace, least)
            scales = (damping * model.sizes.square() + model.p).rsqrt_().nan_to_num_(0, 0) * (model.norms > 0)
            equations = NormalEquations(model.jacobian, scales, self.rank, self.iterations)
            if found := search(model, equations, trials, self._eps):
                self._norms.copy_(norms)
                self.damping, self.rank = damping * found.rise / FALL, equations.rank
                return found
        return None

    def _reason(self, model: Model, trials: "Trials", point: Tensor) -> str:
        if trials.error:  # even the shortest step raises
            raise trials.error
        if trials.is_blocked:
            return BLOCKED
        norms = torch.maximum(model.norms, self._norms)
        slope, size = (model.gradient / norms).nan_to_num_(0).norm(), (norms * point).norm()
        is_small = slope <= math.sqrt(self._eps) * (math.sqrt(abs(model.loss)) + size)
        has_fallen = model.gradient.abs().sum() <= math.sqrt(self._eps) * self.steepest
        return CONVERGED if is_small or has_fallen else ROUGH

    def vectors(self) -> dict[str, Tensor]:
        return {"column_norms": self._norms}

    def numbers(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in NUMBERS} | {"reason": REASONS.index(self.reason)}

    def restore(self, numbers: dict[str, Any]) -> None:
        vars(self).update({name: numbers[name] for name in NUMBERS}, reason=REASONS[numbers["reason"]])


class Trials:
    """Evaluates the loss after a step. `error` and `is_blocked` speak of the last one."""

    def __init__(
        self, recorder: Recorder, start: Vector, call: Callable[[bool], object], decays: Sequence[float]
    ) -> None:
        self._recorder, self._start, self._call, self._decays = recorder, start, call, decays
        self._count = recorder.evaluation.count
        self.error: Exception | None = None
        self.is_blocked = False

    def __call__(self, step: Tensor) -> tuple[float, Tensor | None] | None:
        recorder, parameters = self._recorder, self._recorder.parameters
        point = (self._start.flat + step).to(parameters.dtype)
        if torch.equal(point, self._start.flat):
            return None
        loss, self.error = math.inf, None
        try:
            if point.isfinite().all():
                parameters.write(parameters.vector(point))
                self._call(False)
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
