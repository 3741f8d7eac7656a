"""Learns the adaptive rules' initial matrix M from the batch gradients. It is not in the paper.

In the bases of `blocks.py`, where V is the running mean of the squared gradient,

    M = (V / mean V + floor)^-1/2.

Nothing here reads a number from the device, and a step changes no state until it is known to be finite.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from sdlbfgs.optim.core.branchless import Flag, Scalar, as_float, copy_if_, maximum, may_hold, restored, zero_if_
from sdlbfgs.optim.core.engine_state import EnginePart
from sdlbfgs.optim.core.flat import FlatParameters, Vector
from sdlbfgs.optim.curvature import eigenbasis
from sdlbfgs.optim.curvature.blocks import Stack, Stacks, layers_of

FLOOR = 3e-4
FLOOR_DECAY = 0.3  # the floor starts at this, and shrinks by it in each step, since a few gradients say little of V
MEMORY = 0.88  # the share of V that each gradient keeps
FACTOR_MEMORY = 0.98  # the same for the factors
LONGEST_SIDE = 256  # a longer side has no basis, which bounds a layer's memory and cost
FIRST_TURNS = 20  # the bases turn in each of the first steps
TURN_INTERVAL = 5  # and then in every fifth


def metric_for(parameters: FlatParameters, kind: str) -> "DiagonalMetric":
    """Returns the metric of this kind. Sharded layers get the diagonal, since no rank has a whole one."""
    return (
        KroneckerMetric(parameters)
        if kind == "kronecker" and not parameters.space.group
        else DiagonalMetric(parameters)
    )


class DiagonalMetric(EnginePart):
    """M in the parameters' own coordinates."""

    def __init__(self, parameters: FlatParameters) -> None:
        self._parameters = parameters
        self._seen = parameters.place.number(0)  # gradients
        self._squares = parameters.zeros()  # V, up to the last step
        self._new_squares = parameters.zeros()  # with this step's gradient
        self._eigenvalues = parameters.zeros().fill_(1)
        self._tiny = torch.finfo(parameters.dtype).tiny

    def begin_step(self, gradient: Tensor) -> None:
        """Makes M for a step that has this batch gradient."""
        self._take_squares(self._coordinates(gradient))

    def end_step(self, is_finite: Flag) -> None:
        copy_if_(self._squares, self._new_squares, is_finite)
        self._seen += is_finite

    def multiply_(self, vector: Tensor) -> None:
        self._write(self._coordinates(vector).mul_(self._eigenvalues), out=vector)

    def solve(self, vector: Tensor, out: Tensor) -> None:
        """Writes M^-1 times the vector."""
        self._write(self._coordinates(vector) / self._eigenvalues, out)

    def quadratic(self, vector: Tensor) -> Tensor:
        """Returns this rank's part of v'Mv for the vector v."""
        return self._parameters.space.term(self._coordinates(vector).square(), self._eigenvalues)

    def _coordinates(self, vector: Tensor) -> Tensor:
        """Returns the vector in M's eigenbasis. That may be the vector itself, or a buffer that is reused."""
        return vector

    def _write(self, coordinates: Tensor, out: Tensor) -> None:
        out.copy_(coordinates)

    def _take_squares(self, gradient: Tensor) -> None:
        parameters = self._parameters
        squares = torch.mul(self._squares, MEMORY, out=self._new_squares).addcmul_(gradient, gradient, value=1 - MEMORY)
        squares.clamp_(min=self._tiny)  # denormals, as of a unit that has died, would slow each step
        (total,) = parameters.place.sums(parameters.space, parameters.space.counted(squares).sum())
        floor = maximum(FLOOR_DECAY ** (as_float(self._seen) + 1), FLOOR)
        torch.div(squares, total / parameters.whole_size, out=self._eigenvalues).add_(floor).rsqrt_()

    def vectors(self) -> dict[str, Tensor]:
        return {"squares": self._squares}

    def numbers(self) -> dict[str, Any]:
        return {"gradients_seen": self._seen}

    def restore(self, numbers: dict[str, Any]) -> None:
        self._seen = restored(self._seen, numbers["gradients_seen"])


class KroneckerMetric(DiagonalMetric):
    """M in the eigenbases of each layer's two factors. Its vectors lie in the order of the stacks."""

    def __init__(self, parameters: FlatParameters) -> None:
        super().__init__(parameters)
        layers = layers_of(parameters.shapes)
        self._turning = [TurningStack(each, shape, self._squares, LONGEST_SIDE) for shape, each in layers.items()]
        self._stacks = Stacks(parameters, self._turning)
        self._work = Vector(parameters.zeros(), self._stacks.shapes)
        self._square_parts = Vector(self._squares, self._stacks.shapes).parts
        self._gradient: Sequence[Tensor] = ()  # this step's, rotated

    def begin_step(self, gradient: Tensor) -> None:
        self._gradient = self._stacks.rotated(gradient)
        self._take_squares(self._flat(self._gradient))

    def end_step(self, is_finite: Flag) -> None:
        super().end_step(is_finite)
        is_due = is_finite & ((self._seen <= FIRST_TURNS) | (self._seen % TURN_INTERVAL == 0))
        for stack, gradient, squares in zip(self._turning, self._gradient, self._square_parts, strict=True):
            stack.observe(gradient, squares, is_finite)
            if may_hold(is_due):
                stack.turn(squares, is_due, self._parameters.place.device)
        self._gradient = ()

    def _coordinates(self, vector: Tensor) -> Tensor:
        return self._flat(self._stacks.rotated(vector))

    def _flat(self, rotations: Sequence[Tensor]) -> Tensor:
        torch._foreach_copy_(self._work.parts, list(rotations))
        return self._work.flat

    def _write(self, coordinates: Tensor, out: Tensor) -> None:
        self._work.flat.copy_(coordinates)
        self._stacks.rotate_back(self._work.parts, out)

    def _matrices(self) -> dict[str, Tensor]:
        return {key: matrix for stack in self._turning for key, matrix in stack.state.items()}

    def numbers(self) -> dict[str, Any]:
        return super().numbers() | self._matrices()

    def restore(self, numbers: dict[str, Any]) -> None:
        super().restore(numbers)
        for key, matrix in self._matrices().items():
            matrix.copy_(numbers.get(key, matrix))  # the state of a sharded model has none


class TurningStack(Stack):
    """A stack whose bases follow its factors by one QR iteration at a time."""

    @property
    def state(self) -> dict[str, Tensor]:
        kinds = {"basis": self._bases, "factor": self._moments}
        first = self.layers[0][0]
        return {f"{kind}_{first}_{side}": each for kind, sides in kinds.items() for side, each in sides.items()}

    def observe(self, rotated: Tensor, squares: Tensor, is_finite: Flag) -> None:
        if isinstance(is_finite, Tensor):
            zero_if_(rotated, ~is_finite)
            memory: Scalar = torch.where(is_finite, rotated.new_full((), FACTOR_MEMORY), 1.0)
        else:
            memory = FACTOR_MEMORY
        for moment in self._moments.values():
            moment.mul_(memory)
        self._add_to_factors(rotated, squares, memory=1)

    def turn(self, squares: Tensor, is_due: Flag, exact_device: torch.device) -> None:
        """Turns the bases, and V with them. The turns are computed on a device that has float64."""
        for side, moment in self._moments.items():
            turn = eigenbasis.turn_towards_eigenvectors(moment.to(exact_device)).to(moment.device)
            copy_if_(moment, turn.mT @ moment @ turn, is_due)
            copy_if_(self._bases[side], self._bases[side] @ turn, is_due)
            copy_if_(squares, eigenbasis.turned_squares(squares, turn, side), is_due)
