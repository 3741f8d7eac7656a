"""The direction of the next step: the matrix, as seen through the bounds and the parameters' units."""

from typing import Any

import torch
from torch import Tensor

from sdlbfgs.optim.core.check import Check
from sdlbfgs.optim.core.flat import FlatParameters
from sdlbfgs.optim.core.scalars import norm
from sdlbfgs.optim.curvature.subspace import SubspaceBroyden
from sdlbfgs.optim.fixed.units import PLAIN, units_of
from sdlbfgs.optim.search.box import Box

FIRST_LENGTH = 0.1  # of the first trial, over the weights' norm; in plain units, the trial is at least 1 long


class Course:
    def __init__(self, parameters: FlatParameters, history_size: int) -> None:
        self.matrix = SubspaceBroyden(parameters, history_size)
        self.direction = parameters.new_vector().flat
        self.box: Box | None = None
        self.kind_of_units = PLAIN
        self._units: Tensor | None = None  # the matrix sees x / units
        self._steepest = parameters.new_vector().flat
        self._pinned: Tensor | None = None  # the variables that the matrix leaves out

    def restart(self, at: Check, kind_of_units: int) -> None:
        point = at.point.flat
        torch.maximum(self._steepest, at.gradient.flat.abs(), out=self._steepest)
        self.kind_of_units, self._units = kind_of_units, units_of(kind_of_units, point, self._steepest)
        self._pinned = self._stopped(at)
        gradient, size = self._seen(at.gradient.flat), norm(point if self._units is None else point / self._units)
        length = (FIRST_LENGTH * size or 1.0) if self._units is not None else max(FIRST_LENGTH * size, 1.0)
        self.matrix.restart(min(length / (norm(gradient) or 1), 1e300), with_axes=self._pinned is None)
        self.matrix.set_gradient(gradient)
        self._aim()

    def move(self, to: Check) -> None:
        """To a point, or a loss, that makes no pair with the last."""
        self._pin(self._stopped(to))
        self.matrix.set_gradient(self._seen(to.gradient.flat))
        self._aim()

    def step(self, step: float | Tensor, to: Check) -> bool:
        """`step` is a multiple of the direction, or the change of the point. Returns whether s'y was positive."""
        if isinstance(step, Tensor) and self._units is not None:
            step = step / self._units
        is_convex = self.matrix.update(step, self._seen(to.gradient.flat))
        if self._pin(self._stopped(to)):
            self.matrix.set_gradient(self._seen(to.gradient.flat))
        self._aim()
        return is_convex

    def free_gradient(self, at: Check) -> Tensor:
        stopped = self._stopped(at)
        return at.gradient.flat if stopped is None else at.gradient.flat.masked_fill(stopped, 0)

    def _stopped(self, at: Check) -> Tensor | None:
        stopped = self.box.stops(at.point.flat, at.gradient.flat) if self.box else None
        return stopped if stopped is not None and stopped.any() else None

    def _pin(self, stopped: Tensor | None) -> bool:
        """Returns whether the pinned variables changed. One that comes free begins with the initial matrix."""
        before, self._pinned = self._pinned, stopped
        if stopped is None:
            return before is not None
        if len(columns := (stopped if before is None else stopped & ~before).nonzero().squeeze(1)):
            self.matrix.pin(columns)
        return before is None or not torch.equal(before, stopped)

    def _seen(self, gradient: Tensor) -> Tensor:
        gradient = gradient if self._pinned is None else gradient.masked_fill(self._pinned, 0)
        return gradient if self._units is None else gradient * self._units

    def _aim(self) -> None:
        self.matrix.direction(self.direction)
        if self._units is not None:
            self.direction.mul_(self._units)

    def state_dict(self) -> dict[str, Any]:
        return {
            "matrix": self.matrix.state_dict(),
            "direction": self.direction.clone(),
            "steepest": self._steepest.clone(),
            "kind_of_units": self.kind_of_units,
            "units": self._units,
            "pinned": self._pinned,
            "box": self.box and torch.stack(self.box),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.matrix.load_state_dict(state["matrix"])
        self._steepest.copy_(state["steepest"])
        self.kind_of_units = state["kind_of_units"]
        like = self.direction.copy_(state["direction"])
        self._units, box = (None if state[key] is None else state[key].to(like) for key in ("units", "box"))
        self._pinned = None if state["pinned"] is None else state["pinned"].to(like.device)
        self.box = None if box is None else Box(*box)
