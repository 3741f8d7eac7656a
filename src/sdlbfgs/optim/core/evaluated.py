"""Defines the record of one evaluation of a loss."""

import math
from dataclasses import dataclass
from typing import Any

import torch

from sdlbfgs.optim.core.flat import FlatParameters, Vector
from sdlbfgs.optim.core.scalars import WHOLE, Space


@dataclass(eq=False)
class EvaluatedPoint:
    """A point, with the objective and the gradient there. Where either is not finite, the objective is infinity."""

    point: Vector
    gradient: Vector
    objective: float = math.inf

    @classmethod
    def empty(cls, parameters: FlatParameters) -> "EvaluatedPoint":
        return cls(parameters.new_vector(), parameters.new_vector())

    def repeats(self, other: "EvaluatedPoint", space: Space = WHOLE) -> bool:
        """Tells whether the point, the gradient and the objective all equal the other's exactly."""
        pairs = (self.point.flat, other.point.flat), (self.gradient.flat, other.gradient.flat)
        return self.objective == other.objective and space.equal(*pairs)

    def copy_(self, other: "EvaluatedPoint") -> None:
        torch._foreach_copy_([self.point.flat, self.gradient.flat], [other.point.flat, other.gradient.flat])
        self.objective = other.objective

    def state_dict(self) -> dict[str, Any]:
        return {"point": self.point.flat.clone(), "gradient": self.gradient.flat.clone(), "objective": self.objective}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.point.flat.copy_(state["point"])
        self.gradient.flat.copy_(state["gradient"])
        self.objective = state["objective"]
