"""Runs self-scaled Broyden on one fixed loss, one call at a time, so that any budget can be met exactly."""

import math
import traceback
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from sdlbfgs.optim.core.errors import NonFiniteError, may_back_off
from sdlbfgs.optim.core.evaluated import EvaluatedPoint
from sdlbfgs.optim.core.flat import FlatParameters, Vector
from sdlbfgs.optim.core.scalars import clamped
from sdlbfgs.optim.full_batch.convergence import REASONS, STATIONARY, Convergence, precision_of
from sdlbfgs.optim.full_batch.direction import SearchDirection
from sdlbfgs.optim.full_batch.units import BY_GRADIENT, KINDS, PLAIN, first_kind
from sdlbfgs.optim.search.box import Box
from sdlbfgs.optim.search.wolfe import UsualLength, WolfeSearch

Evaluate = Callable[[Vector], float]  # writes the gradient at the parameters' present values, and returns the loss
FIRST_LENGTHS = 1e-4, 10.0  # the least and the greatest `lr` that count
SUSPECT = 3  # exceptions in a row, after which the iterate itself is tried again
ROLES = "iterate", "best", "low"  # of the points that it keeps, as saved state names them


class Solver:
    """The quasi-Newton iteration on one loss. It expects gradient tracking to be off, and `show_best` at the end.

    Near the answer, differences of the loss are rounding, and the iterates follow the slopes. So the iterate may lie a
    little above `best`, which is what the user gets.
    """

    def __init__(self, parameters: FlatParameters, history_size: int, backs_off: bool = True) -> None:
        """Creates a solver. With `backs_off`, an exception at a trial point shortens the step, and is not raised."""
        self.parameters = parameters
        self.direction = SearchDirection(parameters, history_size)
        self.iterations = 0
        self.negative_curvature = 0
        self.errors = 0  # calls in a row that raised
        self._error: Exception | None = None  # the last of those
        self._backs_off = backs_off
        self._space = parameters.space
        # There is a slot for each role and one for the trial, so that a point changes its role with no copy.
        self._points = parameters.zeros(len(ROLES) + 1)
        self._gradients = parameters.zeros(len(ROLES) + 1)
        self._slots = [
            EvaluatedPoint(parameters.vector(point), parameters.vector(gradient))
            for point, gradient in zip(self._points, self._gradients, strict=True)
        ]
        self.iterate = self._slots[0]
        self.best = self.iterate
        self._low = self.iterate  # the lowest point of the present search
        self._low_is_bent = False  # whether bounds bent the path to it
        self._convergence = Convergence(precision_of(parameters))
        self._search: WolfeSearch | None = None
        self._usual_length = UsualLength()

    @property
    def reason(self) -> str | None:
        """The reason why it has stopped, or None if it has not."""
        return self._convergence.reason

    def begin(self, evaluate: Evaluate, box: Box | None = None, lr: float = 1.0) -> None:
        """Measures the present point. If it and the loss are as they were left, the search goes on where it paused."""
        direction = self.direction
        start = self._spare()
        self.parameters.read(start.point)
        if box and self._space.any(box.clip_(start.point.flat)):
            self.parameters.write(start.point)
        self._measure(start, evaluate)
        if math.isinf(start.objective):
            raise NonFiniteError
        if self._search and direction.has_box(box) and start.repeats(self.best, self._space):
            return
        self.errors = 0
        self._error = None
        paused = self._search
        had_stopped = self.reason is not None
        direction.set_box(box)
        self._search = None
        self.iterate = start
        self.best = start
        self._convergence = Convergence(self._convergence.eps, lowest=start.objective)
        if paused and direction.matrix.pairs and direction.kind_of_units == PLAIN and not had_stopped:
            direction.move(start)
        else:
            direction.restart(start, first_kind(start, self._space))
        if not paused:
            direction.aim_across_box(start)
            first_length = clamped(lr, *FIRST_LENGTHS)
        elif had_stopped:
            first_length = 1.0
        elif paused.low.length:
            first_length = self._usual_length.first()
        else:  # a search that found nothing lower has learnt how short a step must be
            first_length = paused.length
        self._set_out(first_length)

    def try_step(self, evaluate: Evaluate) -> bool:
        """Makes at most one call of the loss. Returns whether that ended an iteration."""
        search = self._search
        assert search
        trial = self._spare()
        if self.errors == SUSPECT:  # an exception here has nothing to do with the step, and goes on to the user
            self.errors += 1
            self.parameters.write(self.iterate.point)
            evaluate(trial.gradient)
            return False
        stopped = self._place(trial, search)
        if not search.is_over:
            products = self._measure_or_back_off(trial, evaluate, stopped)
            self._judge(trial, search, products)
        if search.is_over:
            self._search = None  # so that an interruption leaves no half-updated matrix in use
            self._end_iteration(search)
        return search.is_over

    def show_best(self) -> None:
        """Sets the parameters to the best point."""
        self.parameters.write(self.best.point)

    def _spare(self) -> EvaluatedPoint:
        """Returns a slot that has no role."""
        return next(slot for slot in self._slots if slot not in (self.iterate, self.best, self._low))

    def _measure(self, slot: EvaluatedPoint, evaluate: Evaluate, *pairs: tuple[Tensor, Tensor]) -> list[float]:
        """Evaluates the loss into a slot. Returns the inner products of the pairs, which may use the new gradient."""
        loss = evaluate(slot.gradient)
        gradient_norm, *products = self._space.measure(slot.gradient.flat, *pairs)
        slot.objective = loss if math.isfinite(loss) and math.isfinite(gradient_norm) else math.inf
        return products

    def _measure_or_back_off(self, trial: EvaluatedPoint, evaluate: Evaluate, stopped: Tensor | None) -> list[float]:
        """Evaluates a trial, and returns the slope there in a list, which is empty if the loss raised.

        If bounds bent the path, two more numbers follow: the rises of the loss that the gradients at the iterate and
        at the trial predict for the step.
        """
        errors_before = self.errors
        self.errors = 0
        self._error = None
        gradient = trial.gradient.flat
        if stopped is None:
            pairs = [(gradient, self.direction.vector)]
        else:
            free_direction = self.direction.vector.masked_fill(stopped, 0)
            step = trial.point.flat - self.iterate.point.flat
            pairs = [(gradient, free_direction), (self.iterate.gradient.flat, step), (gradient, step)]
        try:
            return self._measure(trial, evaluate, *pairs)
        except Exception as error:
            if not self._backs_off or not may_back_off(error):
                raise
            traceback.clear_frames(error.__traceback__)  # they hold the closure's graph
            self.errors = errors_before + 1
            self._error = error
            trial.objective = math.inf
            return []

    def _place(self, trial: EvaluatedPoint, search: WolfeSearch) -> Tensor | None:
        """Puts the weights at the next trial, or ends the search. Returns where bounds stopped them, if anywhere."""
        point = trial.point.flat
        box = self.direction.box
        longest = torch.finfo(self.parameters.dtype).max
        while search.length < longest:
            torch.add(self.iterate.point.flat, self.direction.vector, alpha=search.length, out=point)
            outside = [box.clip_(point)] if box else []  # a list, so that its mask joins the one read below
            self.parameters.write(trial.point)
            if self.parameters.rounds_steps:
                self.parameters.read(trial.point)
            norm, has_moved, *is_stopped = self._space.measure(point, point != self._low.point.flat, *outside)
            if has_moved:
                search.is_over = not math.isfinite(norm)
                return outside[0] if any(is_stopped) else None
            if search.high:
                break
            search.length *= 4  # it was too short to change any weight
        search.is_over = True
        return None

    def _judge(self, trial: EvaluatedPoint, search: WolfeSearch, products: list[float]) -> None:
        """Tells the search about a trial, and keeps the trial if it is the search's lowest or the best of all."""
        convergence = self._convergence
        if math.isinf(trial.objective):
            search.tell(math.inf, 0.0, 0.0)
            return
        is_bent = len(products) > 1
        if is_bent:
            slope, rise_by_start, rise_by_end = products
        else:
            slope = products[0]
            rise_by_start = search.first_slope * search.length
            rise_by_end = slope * search.length
        rise = trial.objective - self.iterate.objective
        rise_by_slopes = (rise_by_start + rise_by_end) / 2
        # The rounding in a sum of small residuals is far above the precision, so the slopes take over early.
        noise = math.sqrt(convergence.eps) * abs(convergence.lowest)
        if max(abs(trial.objective - convergence.lowest), abs(rise_by_slopes)) <= noise:
            rise = rise_by_slopes
        if not search.trials and not self.direction.matrix.pairs:
            convergence.steepest = max(convergence.steepest, self._space.norm(self.direction.free_gradient(trial)))
        is_lower = search.tell(rise, slope, rise_by_start, is_bent)
        if is_lower:
            self._low = trial
            self._low_is_bent = is_bent
        # Units from a gradient that is only rounding send a weight far away for nothing.
        if convergence.is_best(trial.objective, is_lower, must_gain=self.direction.kind_of_units == BY_GRADIENT):
            self.best = trial

    def _end_iteration(self, search: WolfeSearch) -> None:
        """Steps to the search's lowest point and begins the next search, or starts afresh if it found none."""
        self.iterations += 1
        if search.low.length:
            may_cross_box = self.direction.box and not self.direction.matrix.pairs
            is_straight = not (self._low_is_bent or self.parameters.rounds_steps or may_cross_box)
            step = search.low.length if is_straight else self._low.point.flat - self.iterate.point.flat
            self.iterate = self._low
            is_convex = self.direction.step(step, self.iterate)
            self.negative_curvature += not is_convex
            if self.direction.matrix.pairs > 1:
                self._usual_length.observe(search.ideal_length())
            self._set_out(self._usual_length.first() if is_convex else search.low.length)
        elif self._error and not self.direction.matrix.pairs:  # even the shortest step down the gradient raises
            self._new_search(1.0)
            raise self._error
        else:
            self._start_afresh(search.is_blocked)

    def _set_out(self, length: float) -> None:
        """Begins the search from a new iterate, unless it is time to stop or to start afresh."""
        gradient_norm, leads_down = self._new_search(length)
        goes_on = self._convergence.goes_on(self.iterate.objective, gradient_norm)
        if not gradient_norm:
            self._convergence.reason = STATIONARY
        elif not (goes_on and leads_down):
            self._start_afresh(is_blocked=False)

    def _start_afresh(self, is_blocked: bool) -> None:
        """Goes back to the best point with a new matrix in the next kind of units, or gives up."""
        self.iterate = self.best
        while True:
            gradient_norm = self._space.norm(self.direction.free_gradient(self.iterate))
            if not self._convergence.may_start_afresh(gradient_norm, is_blocked):
                break
            next_kind = (self.direction.kind_of_units + 1) % len(KINDS)
            self.direction.restart(self.iterate, next_kind)
            _, leads_down = self._new_search(1.0)
            if leads_down:
                return
        self._new_search(1.0)  # with a search in place, `begin` keeps the reason while the loss stays the same

    def _new_search(self, length: float) -> tuple[float, bool]:
        """Creates a search from the iterate. Returns the free gradient's norm, and whether the direction leads down."""
        free_gradient = self.direction.free_gradient(self.iterate)
        gradient_norm, slope = self._space.measure(free_gradient, (self.iterate.gradient.flat, self.direction.vector))
        self._low = self.iterate
        self._low_is_bent = False
        self._search = WolfeSearch.begin(slope, length)
        return gradient_norm, -math.inf < slope < 0

    def vectors(self) -> dict[str, Tensor]:
        return {"points": self._points, "gradients": self._gradients} | self.direction.vectors()

    def numbers(self) -> dict[str, Any]:
        numbers = self.direction.numbers() | WolfeSearch.as_numbers(self._search)
        for role, slot in zip(ROLES, (self.iterate, self.best, self._low), strict=True):
            numbers |= {role: self._slots.index(slot), f"{role}_loss": slot.objective}
        return numbers | {
            **{f"progress_{key}": value for key, value in vars(self._convergence).items()},
            "progress_reason": REASONS.index(self.reason),
            "low_is_bent": self._low_is_bent,
            "usual": self._usual_length.mean,
            "iterations": self.iterations,
            "negative_curvature": self.negative_curvature,
        }

    def restore(self, numbers: dict[str, Any]) -> None:
        self.iterate, self.best, self._low = (self._slots[numbers[role]] for role in ROLES)
        for role in ROLES:
            self._slots[numbers[role]].objective = numbers[f"{role}_loss"]
        self.direction.restore(numbers, self.iterate)
        saved = {key: numbers[f"progress_{key}"] for key in vars(self._convergence)}
        saved.update(eps=self._convergence.eps, reason=REASONS[saved["reason"]])
        self._convergence = Convergence(**saved)
        self._search = WolfeSearch.from_numbers(numbers)
        self._low_is_bent = numbers["low_is_bent"]
        self._usual_length = UsualLength(numbers["usual"])
        self.iterations = numbers["iterations"]
        self.negative_curvature = numbers["negative_curvature"]
