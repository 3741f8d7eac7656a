"""Takes the iterations of Levenberg-Marquardt. Between two, it keeps little more than the damping."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from sdlbfgs.optim.core.errors import ClosureError, NonFiniteError
from sdlbfgs.optim.core.flat import FlatParameters
from sdlbfgs.optim.full_batch.convergence import (
    BLOCKED,
    CONVERGED,
    HELD,
    REASONS,
    ROUGH,
    STATIONARY,
    VALLEY,
    precision_of,
)
from sdlbfgs.optim.least_squares.equations import LEAST_RANK, NormalEquations
from sdlbfgs.optim.least_squares.jacobian import MOST_NUMBERS
from sdlbfgs.optim.least_squares.model import QuadraticModel
from sdlbfgs.optim.least_squares.recording import TOO_LARGE, Call, Recorder, Wanted
from sdlbfgs.optim.least_squares.search import LowerPoint, StepMeasures, search
from sdlbfgs.optim.least_squares.trials import Trials
from sdlbfgs.optim.least_squares.valley import has_run_away

NAME = "LevenbergMarquardt"
FIRST_DAMPING = 1e-3  # as a share of the scaled Gram matrix's trace
FALL = 3  # the damping is divided by this after each iteration
NORM_MEMORY = 0.5  # a column's remembered norm falls to no less than this share in one iteration
FRESH_DAMPING_POWER = 1.5  # a fresh search begins at the trace times this power of the machine epsilon
FLAT_POWER = 0.25  # the loss is flat if it can fall by only this power of the machine epsilon, as a share
SAVED_NUMBERS = "damping", "rank", "iterations", "last_loss", "last_slope"


class MarquardtEngine:
    """Takes the iterations of Levenberg-Marquardt. Its methods expect torch's gradient tracking to be off."""

    def __init__(self, parameters: FlatParameters) -> None:
        self.parameters = parameters
        self.recorder = Recorder(parameters, NAME, partial(_check_count, parameters.size))
        self.damping = 0.0
        self.rank = 0
        self.iterations = 0
        # These two are of the point where the last iteration began, and show whether the loss has changed since.
        self.last_loss = 0.0
        self.last_slope = 0.0
        self.reason: str | None = None
        self._norms = parameters.zeros()  # the remembered norms of the Jacobian's columns
        self._eps = precision_of(parameters)

    def iterate(self, call: Call, decays: Sequence[float], is_free: Sequence[bool]) -> None:
        """Takes one Jacobian, and moves to a lower point or sets the reason. An exception leaves all as it was."""
        start = self.parameters.new_vector()
        self.parameters.read(start)
        call(Wanted.JACOBIAN)
        model = self.recorder.model(start, decays, is_free)
        if not (math.isfinite(model.loss) and model.gradient.isfinite().all() and model.norms.isfinite().all()):
            raise NonFiniteError
        slope = model.gradient.abs().sum().item()
        if self.reason and (model.loss, slope) == (self.last_loss, self.last_slope):
            return
        trials = Trials(self.recorder, start, call, decays, Wanted.RESIDUALS)
        end = start.flat
        try:
            if not slope:
                self.reason = STATIONARY if any(is_free) else HELD
            elif found := self._search(model, trials, start.flat):
                end = start.flat + found.step
                self.reason = None
            else:
                self.reason = self._reason(model, trials, start.flat)
        finally:
            self.parameters.write(self.parameters.vector(end.to(start.flat)))
        self.last_loss = model.loss
        self.last_slope = slope
        self.iterations += 1

    def _search(self, model: QuadraticModel, trials: Trials, point: Tensor) -> LowerPoint | None:
        """Returns a lower point, or None. Before it gives up, it forgets the columns' past and tries all dampings anew.

        Each parameter is damped by its column's norm, as in MINPACK, but a network trains best with one for all. A
        parameter with a small column could leap to where it has no effect, so it is held within its reach at first.
        """
        reach = _reach(point)
        remembered = torch.maximum(model.norms, NORM_MEMORY * self._norms)
        for is_fresh in (False, True):
            norms = model.norms if is_fresh else remembered
            own_sizes = norms if is_fresh else torch.maximum(norms, model.r.norm() / reach)
            shared_size = norms[model.is_weight].square().mean().sqrt()
            sizes = torch.where(model.is_weight, shared_size, own_sizes)
            trace = (model.norms / sizes).nan_to_num_(0).square().sum().item()
            if is_fresh:
                damping = trace * self._eps**FRESH_DAMPING_POWER
            else:
                least = trace * torch.finfo(norms.dtype).eps ** 2
                damping = max(self.damping or FIRST_DAMPING * trace, least)
            scales = (damping * sizes.square() + model.p).rsqrt_().nan_to_num_(0, 0) * (model.norms > 0)
            equations = NormalEquations(model.jacobian, scales, self.rank, self.iterations)
            measures = StepMeasures(sizes, reach.masked_fill(model.is_weight, math.inf))
            if found := search(model, equations, measures, trials, self._eps):
                self._norms.copy_(norms)
                self.damping = damping * found.rise / FALL
                self.rank = equations.rank
                return found
        return None

    def _reason(self, model: QuadraticModel, trials: Trials, point: Tensor) -> str:
        """Returns why the search found no lower point."""
        if trials.error:  # even the shortest step raises
            raise trials.error
        if trials.is_blocked:
            return BLOCKED
        if has_run_away(model, point, self._eps):
            return VALLEY
        slope = (model.gradient / model.norms).nan_to_num_(0).norm()
        is_small = slope <= math.sqrt(self._eps) * (math.sqrt(abs(model.loss)) + (model.norms * point).norm())
        is_flat = model.gradient.abs() @ _reach(point).to(model.r) <= self._eps**FLAT_POWER * abs(model.loss)
        return CONVERGED if is_small or is_flat else ROUGH  # where a column vanishes, only `is_flat` can hold

    def vectors(self) -> dict[str, Tensor]:
        return {"column_norms": self._norms}

    def numbers(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in SAVED_NUMBERS} | {"reason": REASONS.index(self.reason)}

    def restore(self, numbers: dict[str, Any]) -> None:
        for name in SAVED_NUMBERS:
            setattr(self, name, numbers[name])
        self.reason = REASONS[numbers["reason"]]


def _reach(point: Tensor) -> Tensor:
    """Returns how far each parameter may go at once. That is its size, but at least 1, so that it can cross zero."""
    return point.abs().clamp_(min=1)


def _check_count(size: int, count: int) -> None:
    """Refuses `count` residuals if even the least subspace of `size` parameters would take too much memory."""
    if size > LEAST_RANK and count * LEAST_RANK > MOST_NUMBERS:
        fault = f"With {count:,} residuals and {size:,} parameters"
        remedy = "Use StochasticGaussNewton on batches of a few hundred, or fewer points, or SSBroyden."
        raise ClosureError(TOO_LARGE.format(fault=fault, name=NAME, remedy=remedy))
