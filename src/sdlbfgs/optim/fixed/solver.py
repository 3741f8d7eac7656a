"""Self-scaled Broyden on one fixed loss, one call of the loss at a time, so that any budget can be met exactly."""

import math
import traceback
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from sdlbfgs.optim.core.check import Check
from sdlbfgs.optim.core.errors import NonFiniteError, may_back_off
from sdlbfgs.optim.core.flat import FlatParameters, Vector
from sdlbfgs.optim.core.scalars import clamped, dot, norm
from sdlbfgs.optim.fixed.course import Course
from sdlbfgs.optim.fixed.progress import STATIONARY, Progress
from sdlbfgs.optim.fixed.units import BY_GRADIENT, KINDS, PLAIN, first_kind
from sdlbfgs.optim.search.box import Box
from sdlbfgs.optim.search.wolfe import UsualLength, WolfeSearch

Evaluate = Callable[[Vector], float]  # writes the gradient at the parameters' present values, and returns the loss
FIRST_LENGTHS = 1e-4, 10.0  # the least and the greatest `lr` that count
SUSPECT = 3  # exceptions in a row, after which the iterate itself is tried again


class Solver:
    """Its methods expect torch's gradient tracking to be off. The caller ends with `show_best`.

    Near the answer, differences of the loss are rounding, and the iterates follow the slopes. So the iterate may lie a
    little above `best`, which is what the user gets.
    """

    def __init__(self, parameters: FlatParameters, history_size: int, backs_off: bool = True) -> None:
        self.parameters = parameters
        self.course = Course(parameters, history_size)
        self._checks = [Check.empty(parameters) for _ in range(4)]
        self.iterate = self.best = self._low = self._checks[0]  # `_low` is the search's
        self._low_is_bent = False
        self._progress = Progress(_precision(parameters))
        self._search: WolfeSearch | None = None
        self.iterations = self.negative_curvature = 0
        self.errors = 0  # calls in a row that raised
        self._error: Exception | None = None
        self._backs_off = backs_off
        self._usual = UsualLength()

    @property
    def reason(self) -> str | None:
        """Why it rests, if it does."""
        return self._progress.reason

    @property
    def has_begun(self) -> bool:
        return self._search is not None

    def begin(self, evaluate: Evaluate, box: Box | None = None, lr: float = 1.0) -> None:
        """Measures the present point. If it and the loss are as they were left, the search goes on where it paused."""
        start, course = self._spare(), self.course
        self.parameters.read(start.point)
        if box and box.clip_(start.point.flat).any():
            self.parameters.write(start.point)
        self._measure(start, evaluate)
        if math.isinf(start.objective):
            raise NonFiniteError
        same_box = all(map(torch.equal, box, course.box)) if box and course.box else box is course.box
        if self._search and same_box and start.repeats(self.best):
            return
        self.errors, self._error = 0, None
        paused, rested, course.box = self._search, self.reason, box
        self._search, self.iterate, self.best = None, start, start
        self._progress = Progress(self._progress.eps, lowest=start.objective)
        if paused and course.matrix.pairs and course.kind_of_units == PLAIN and not rested:
            course.move(start)
        else:
            course.restart(start, first_kind(start))
        if not paused:
            first_length = clamped(lr, *FIRST_LENGTHS)
        elif rested:
            first_length = 1.0
        else:  # a search that found nothing lower has learnt how short a step must be
            first_length = paused.length if not paused.low.length else self._usual.first()
        self._set_out(first_length)

    def try_step(self, evaluate: Evaluate) -> bool:
        """Makes at most one call of the loss. Returns whether that ended an iteration."""
        search, trial = self._search, self._spare()
        assert search
        if self.errors == SUSPECT:  # an exception here has nothing to do with the step, and goes on to the user
            self.errors += 1
            self.parameters.write(self.iterate.point)
            evaluate(trial.gradient)
            return False
        stopped = self._place(trial, search)
        if not search.is_over:
            self._measure_or_back_off(trial, evaluate)
            self._judge(trial, search, stopped)
        if search.is_over:
            self._search = None  # so that an interruption leaves no half-updated matrix in use
            self._end_iteration(search)
        return search.is_over

    def show_best(self) -> None:
        self.parameters.write(self.best.point)

    def _spare(self) -> Check:
        return next(check for check in self._checks if check not in (self.iterate, self.best, self._low))

    def _measure(self, check: Check, evaluate: Evaluate) -> None:
        loss = evaluate(check.gradient)
        check.objective = loss if math.isfinite(loss) and math.isfinite(norm(check.gradient.flat)) else math.inf

    def _measure_or_back_off(self, trial: Check, evaluate: Evaluate) -> None:
        errors, self.errors, self._error = self.errors, 0, None
        try:
            self._measure(trial, evaluate)
        except Exception as error:
            if not self._backs_off or not may_back_off(error):
                raise
            traceback.clear_frames(error.__traceback__)  # they hold the closure's graph
            self.errors, self._error, trial.objective = errors + 1, error, math.inf

    def _place(self, trial: Check, search: WolfeSearch) -> Tensor | None:
        """Puts the weights at the next trial, or ends the search. Returns where bounds stopped them, if anywhere."""
        point, box, longest = trial.point.flat, self.course.box, torch.finfo(self.parameters.dtype).max
        while search.length < longest:
            torch.add(self.iterate.point.flat, self.course.direction, alpha=search.length, out=point)
            stopped = box.clip_(point) if box else None
            self.parameters.write(trial.point)
            if self.parameters.rounds_steps:
                self.parameters.read(trial.point)
            if not torch.equal(point, self._low.point.flat):
                search.is_over = not math.isfinite(norm(point))
                return stopped if stopped is not None and stopped.any() else None
            if search.high:
                break
            search.length *= 4  # it was too short to change any weight
        search.is_over = True
        return None

    def _judge(self, trial: Check, search: WolfeSearch, stopped: Tensor | None) -> None:
        start, progress, direction = self.iterate, self._progress, self.course.direction
        if math.isinf(trial.objective):
            search.tell(math.inf, 0.0, 0.0)
            return
        if stopped is None:
            slope = dot(trial.gradient.flat, direction)
            promised, by_end = search.first_slope * search.length, slope * search.length
        else:
            slope = dot(trial.gradient.flat, direction.masked_fill(stopped, 0))
            step = trial.point.flat - start.point.flat
            promised, by_end = dot(start.gradient.flat, step), dot(trial.gradient.flat, step)
        rise, by_slopes = trial.objective - start.objective, (promised + by_end) / 2
        # The rounding in a sum of small residuals is far above the precision, so the slopes take over early.
        noise = math.sqrt(progress.eps) * abs(progress.lowest)
        if max(abs(trial.objective - progress.lowest), abs(by_slopes)) <= noise:
            rise = by_slopes
        if not search.trials and not self.course.matrix.pairs:
            progress.steepest = max(progress.steepest, norm(self.course.free_gradient(trial)))
        if is_lower := search.tell(rise, slope, promised, is_bent=stopped is not None):
            self._low, self._low_is_bent = trial, stopped is not None
        # Units from a gradient that is only rounding send a weight far away for nothing.
        if progress.is_best(trial.objective, is_lower, must_gain=self.course.kind_of_units == BY_GRADIENT):
            self.best = trial

    def _end_iteration(self, search: WolfeSearch) -> None:
        self.iterations += 1
        if search.low.length:
            is_straight = not self._low_is_bent and not self.parameters.rounds_steps
            step = search.low.length if is_straight else self._low.point.flat - self.iterate.point.flat
            self.iterate = self._low
            is_convex = self.course.step(step, self.iterate)
            self.negative_curvature += not is_convex
            if self.course.matrix.pairs > 1:
                self._usual.observe(search.ideal_length())
            self._set_out(self._usual.first() if is_convex else search.low.length)
        elif self._error and not self.course.matrix.pairs:  # even the shortest step down the gradient raises
            self._new_search(1.0)
            raise self._error
        else:
            self._start_afresh(search.is_blocked)

    def _set_out(self, length: float) -> None:
        gradient_norm = norm(self.course.free_gradient(self.iterate))
        goes_on = self._progress.goes_on(self.iterate.objective, gradient_norm)
        leads_down = self._new_search(length)
        if not gradient_norm:
            self._progress.reason = STATIONARY
        elif not (goes_on and leads_down):
            self._start_afresh(is_blocked=False)

    def _start_afresh(self, is_blocked: bool) -> None:
        self.iterate = self.best
        while self._progress.may_start_afresh(norm(self.course.free_gradient(self.iterate)), is_blocked):
            self.course.restart(self.iterate, (self.course.kind_of_units + 1) % len(KINDS))
            if self._new_search(1.0):
                return
        self._new_search(1.0)

    def _new_search(self, length: float) -> bool:
        """Returns whether its direction leads down."""
        slope = dot(self.iterate.gradient.flat, self.course.direction)
        self._low, self._low_is_bent = self.iterate, False
        self._search = WolfeSearch.begin(slope, length)
        return -math.inf < slope < 0

    def state_dict(self) -> dict[str, Any]:
        return {
            "course": self.course.state_dict(),
            "checks": [check.state_dict() for check in (self.iterate, self.best, self._low)],
            "progress": asdict(self._progress),
            "search": self._search and self._search.state_dict(),
            "low_is_bent": self._low_is_bent,
            "usual": self._usual.mean,
            "iterations": self.iterations,
            "negative_curvature": self.negative_curvature,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.course.load_state_dict(state["course"])
        self.iterate, self.best, self._low, _ = self._checks
        for check, saved in zip(self._checks, state["checks"], strict=False):
            check.load_state_dict(saved)
        self._progress = Progress(**state["progress"] | {"eps": self._progress.eps})
        self._search = state["search"] and WolfeSearch.from_state(state["search"])
        self._low_is_bent, self._usual = state["low_is_bent"], UsualLength(state["usual"])
        self.iterations, self.negative_curvature = state["iterations"], state["negative_curvature"]


def _precision(parameters: FlatParameters) -> float:
    """Of the coarsest parameters. A loss of half-precision ones is mostly summed in float32."""
    return min(max(torch.finfo(tensor.dtype).eps for tensor in parameters.tensors), torch.finfo(torch.float32).eps)
