"""Finds the direction of the next line search, from the matrix, the bounds and the parameters' units."""

from typing import Any

import torch
from torch import Tensor

from sdlbfgs.optim.core.evaluated import EvaluatedPoint
from sdlbfgs.optim.core.flat import FlatParameters
from sdlbfgs.optim.curvature.subspace import SubspaceBroyden
from sdlbfgs.optim.full_batch.units import PLAIN, units_of
from sdlbfgs.optim.search.box import Box

FIRST_LENGTH = 0.1  # the first trial's length, over the weights' norm; in plain units, the trial is at least 1 long
BOX_SHARE = 0.25  # the share of a finite box's diagonal that the very first trial spans
LOOSE_BOX = 100  # if that share is longer than this many usual first trials, the bounds say nothing of the scale


class SearchDirection:
    """The direction of the next line search, from the quasi-Newton matrix, the units and the bounds."""

    def __init__(self, parameters: FlatParameters, history_size: int) -> None:
        self.matrix = SubspaceBroyden(parameters, history_size)
        self.vector = parameters.zeros()
        self.box: Box | None = None
        self.kind_of_units = PLAIN
        self._space = parameters.space
        self._steepest = parameters.zeros()  # the greatest magnitude of each element of the gradient, at any start
        self._unit_storage = parameters.zeros()
        self._box_storage = parameters.zeros(2)
        self._pinned: Tensor | None = None  # the variables that the matrix leaves out

    @property
    def _units(self) -> Tensor | None:
        """The variables' units, or None if they are plain. The matrix sees x / units."""
        return None if self.kind_of_units == PLAIN else self._unit_storage

    def has_box(self, box: Box | None) -> bool:
        """Tells whether these are the bounds in use."""
        if box is None or self.box is None:
            return box is self.box
        return self._space.equal((box.lower, self.box.lower), (box.upper, self.box.upper))

    def set_box(self, box: Box | None) -> None:
        self.box = None if box is None else Box(*torch.stack(box, out=self._box_storage))

    def restart(self, at: EvaluatedPoint, kind_of_units: int) -> None:
        """Drops what the matrix has learnt, and aims down the gradient in this kind of units."""
        point = at.point.flat
        torch.maximum(self._steepest, at.gradient.flat.abs(), out=self._steepest)
        self.kind_of_units = kind_of_units
        if self._units is None:
            length = max(FIRST_LENGTH * self._space.norm(point), 1.0)
        else:
            self._units.copy_(units_of(kind_of_units, point, self._steepest, self._space))
            length = FIRST_LENGTH * self._space.norm(point / self._units) or 1.0
        self._pinned = self._stopped(at)
        gradient = self._for_matrix(at.gradient.flat)
        gamma = length / (self._space.norm(gradient) or 1)
        self.matrix.restart(min(gamma, 1e300), with_axes=self._pinned is None)
        self.matrix.set_gradient(gradient)
        self._aim()

    def aim_across_box(self, at: EvaluatedPoint) -> None:
        """Takes the scale from bounds on all sides, and aims straight at the projected point, as L-BFGS-B does.

        The direction is then no longer the matrix's, so `step` needs the change of the point.
        """
        if not self.box:
            return
        widths = (self.box.upper - self.box.lower).masked_fill_(self.vector == 0, 0)
        length = self._space.norm(self.vector)
        reach = BOX_SHARE * self._space.norm(widths)
        if length < reach < LOOSE_BOX * length:
            self.vector.mul_(reach / length)
            self.vector.clamp_(self.box.lower - at.point.flat, self.box.upper - at.point.flat)
            self.vector.mul_(1 + 4 * torch.finfo(widths.dtype).eps)  # or rounding may stop it short of a bound

    def move(self, to: EvaluatedPoint) -> None:
        """Aims from a new point, or on a new loss, with no update of the matrix, since there is no pair."""
        self._pin(self._stopped(to))
        self.matrix.set_gradient(self._for_matrix(to.gradient.flat))
        self._aim()

    def step(self, step: float | Tensor, to: EvaluatedPoint) -> bool:
        """Updates the matrix by a step, and aims from its end. Returns whether s'y was positive.

        `step` is a multiple of the direction, or the change of the point.
        """
        if isinstance(step, Tensor) and self._units is not None:
            step = step / self._units
        is_convex = self.matrix.update(step, self._for_matrix(to.gradient.flat))
        if self._pin(self._stopped(to)):
            self.matrix.set_gradient(self._for_matrix(to.gradient.flat))
        self._aim()
        return is_convex

    def free_gradient(self, at: EvaluatedPoint) -> Tensor:
        """Returns the gradient, with zeros for the variables that a bound stops."""
        if self.box is None:
            return at.gradient.flat
        return at.gradient.flat.masked_fill(self.box.stops(at.point.flat, at.gradient.flat), 0)

    def _stopped(self, at: EvaluatedPoint) -> Tensor | None:
        """Returns the mask of the variables that a bound stops, or None if there are none."""
        if self.box is None:
            return None
        stopped = self.box.stops(at.point.flat, at.gradient.flat)
        return stopped if self._space.any(stopped) else None

    def _pin(self, stopped: Tensor | None) -> bool:
        """Takes the stopped variables out of the matrix, and returns whether their set has changed.

        A variable that comes free begins again with the initial matrix.
        """
        before = self._pinned
        self._pinned = stopped
        if stopped is None:
            return before is not None
        if before is None:
            self.matrix.pin(stopped)
            return True
        new = stopped & ~before
        any_new, any_changed = self._space.read(new.any(), (stopped != before).any())
        if any_new:
            self.matrix.pin(new)
        return bool(any_changed)

    def _for_matrix(self, gradient: Tensor) -> Tensor:
        """Returns a gradient as the matrix sees it: in the units, and with zeros for the pinned variables."""
        if self._pinned is not None:
            gradient = gradient.masked_fill(self._pinned, 0)
        return gradient if self._units is None else gradient * self._units

    def _aim(self) -> None:
        self.matrix.direction(self.vector)
        if self._units is not None:
            self.vector.mul_(self._units)

    def vectors(self) -> dict[str, Tensor]:
        own = {
            "direction": self.vector,
            "steepest": self._steepest,
            "units": self._unit_storage,
            "bounds": self._box_storage,
        }
        return own | self.matrix.vectors()

    def numbers(self) -> dict[str, Any]:
        return {"kind_of_units": self.kind_of_units, "has_bounds": self.box is not None} | self.matrix.numbers()

    def restore(self, numbers: dict[str, Any], iterate: EvaluatedPoint) -> None:
        self.matrix.restore(numbers)
        self.kind_of_units = numbers["kind_of_units"]
        self.box = Box(*self._box_storage) if numbers["has_bounds"] else None
        self._pinned = self._stopped(iterate)
