"""The direction of the next step: the matrix, as seen through the bounds and the parameters' units."""

from typing import Any

import torch
from torch import Tensor

from sdlbfgs.optim.core.evaluated import EvaluatedPoint
from sdlbfgs.optim.core.flat import FlatParameters
from sdlbfgs.optim.curvature.subspace import SubspaceBroyden
from sdlbfgs.optim.full_batch.units import PLAIN, units_of
from sdlbfgs.optim.search.box import Box

FIRST_LENGTH = 0.1  # of the first trial, over the weights' norm; in plain units, the trial is at least 1 long
BOX_SHARE = 0.25  # of a finite box's diagonal, which the very first trial spans
LOOSE_BOX = 100  # if that is more than so many usual first trials, the bounds say nothing of the scale


class SearchDirection:
    """The direction of the next line search, from the quasi-Newton matrix, the units and the bounds."""

    def __init__(self, parameters: FlatParameters, history_size: int) -> None:
        self.matrix = SubspaceBroyden(parameters, history_size)
        self.vector, self._steepest, self._sizes = (parameters.zeros() for _ in range(3))
        self.box: Box | None = None
        self._bounds, self._space = parameters.zeros(2), parameters.space
        self.kind_of_units = PLAIN
        self._pinned: Tensor | None = None  # the variables that the matrix leaves out

    @property
    def _units(self) -> Tensor | None:
        """The matrix sees x / units."""
        return None if self.kind_of_units == PLAIN else self._sizes

    def has_box(self, box: Box | None) -> bool:
        return self._space.equal(*zip(box, self.box, strict=True)) if box and self.box else box is self.box

    def set_box(self, box: Box | None) -> None:
        self.box = box and Box(*torch.stack(box, out=self._bounds))

    def restart(self, at: EvaluatedPoint, kind_of_units: int) -> None:
        point, norm = at.point.flat, self._space.norm
        torch.maximum(self._steepest, at.gradient.flat.abs(), out=self._steepest)
        self.kind_of_units = kind_of_units
        if self._units is not None:
            self._units.copy_(units_of(kind_of_units, point, self._steepest, self._space))
        self._pinned = self._stopped(at)
        gradient, size = self._seen(at.gradient.flat), norm(point if self._units is None else point / self._units)
        length = (FIRST_LENGTH * size or 1.0) if self._units is not None else max(FIRST_LENGTH * size, 1.0)
        self.matrix.restart(min(length / (norm(gradient) or 1), 1e300), with_axes=self._pinned is None)
        self.matrix.set_gradient(gradient)
        self._aim()

    def aim_across_box(self, at: EvaluatedPoint) -> None:
        """Takes the scale from bounds on all sides, and aims straight at the projected point, as L-BFGS-B does.

        The direction is then no longer the matrix's, so `step` needs the change of the point.
        """
        if not self.box:
            return
        widths = (self.box.upper - self.box.lower).masked_fill_(self.vector == 0, 0)
        length, reach = self._space.norm(self.vector), BOX_SHARE * self._space.norm(widths)
        if length < reach < LOOSE_BOX * length:
            self.vector.mul_(reach / length).clamp_(*(side - at.point.flat for side in self.box))
            self.vector.mul_(1 + 4 * torch.finfo(widths.dtype).eps)  # or rounding may stop it short of a bound

    def move(self, to: EvaluatedPoint) -> None:
        """Moves to a point, or to a loss, that makes no pair with the last."""
        self._pin(self._stopped(to))
        self.matrix.set_gradient(self._seen(to.gradient.flat))
        self._aim()

    def step(self, step: float | Tensor, to: EvaluatedPoint) -> bool:
        """`step` is a multiple of the direction, or the change of the point. Returns whether s'y was positive."""
        if isinstance(step, Tensor) and self._units is not None:
            step = step / self._units
        is_convex = self.matrix.update(step, self._seen(to.gradient.flat))
        if self._pin(self._stopped(to)):
            self.matrix.set_gradient(self._seen(to.gradient.flat))
        self._aim()
        return is_convex

    def free_gradient(self, at: EvaluatedPoint) -> Tensor:
        stopped = self.box.stops(at.point.flat, at.gradient.flat) if self.box else None
        return at.gradient.flat if stopped is None else at.gradient.flat.masked_fill(stopped, 0)

    def _stopped(self, at: EvaluatedPoint) -> Tensor | None:
        stopped = self.box.stops(at.point.flat, at.gradient.flat) if self.box else None
        return stopped if stopped is not None and self._space.any(stopped) else None

    def _pin(self, stopped: Tensor | None) -> bool:
        """Returns whether the pinned variables changed. One that comes free begins with the initial matrix."""
        before, self._pinned = self._pinned, stopped
        if stopped is None:
            return before is not None
        if before is None:
            self.matrix.pin(stopped)
            return True
        any_new, any_changed = self._space.read((new := stopped & ~before).any(), (stopped != before).any())
        if any_new:
            self.matrix.pin(new)
        return bool(any_changed)

    def _seen(self, gradient: Tensor) -> Tensor:
        gradient = gradient if self._pinned is None else gradient.masked_fill(self._pinned, 0)
        return gradient if self._units is None else gradient * self._units

    def _aim(self) -> None:
        self.matrix.direction(self.vector)
        if self._units is not None:
            self.vector.mul_(self._units)

    def vectors(self) -> dict[str, Tensor]:
        own = {"direction": self.vector, "steepest": self._steepest, "units": self._sizes, "bounds": self._bounds}
        return own | self.matrix.vectors()

    def numbers(self) -> dict[str, Any]:
        return {"kind_of_units": self.kind_of_units, "has_bounds": self.box is not None} | self.matrix.numbers()

    def restore(self, numbers: dict[str, Any], iterate: EvaluatedPoint) -> None:
        self.matrix.restore(numbers)
        self.kind_of_units, self.box = numbers["kind_of_units"], Box(*self._bounds) if numbers["has_bounds"] else None
        self._pinned = self._stopped(iterate)
