"""Takes a step of Gauss-Newton on a batch, and keeps what the earlier batches taught in its direction d (SPRING).

The new direction minimizes the batch's linear model, plus the damping times its squared distance from `MOMENTUM` d.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from sdlbfgs.optim.core.errors import ClosureError, NonFiniteError
from sdlbfgs.optim.core.flat import FlatParameters, Vector
from sdlbfgs.optim.full_batch.convergence import precision_of
from sdlbfgs.optim.least_squares.batch_equations import BatchEquations
from sdlbfgs.optim.least_squares.damping import Damping
from sdlbfgs.optim.least_squares.model import QuadraticModel
from sdlbfgs.optim.least_squares.preconditioner import FactoredBlock, Side
from sdlbfgs.optim.least_squares.recording import Call, Recorder, Wanted
from sdlbfgs.optim.least_squares.trials import Trials

NAME = "StochasticGaussNewton"
MOMENTUM = 0.9
STEP_SIZE = 0.5
USUAL_RESIDUALS = 400  # for which that step size holds
AGREEMENT = 0.5  # the loss may miss its predicted change by this share of it
MOST_HALVINGS = 6
INTERVAL = 10  # steps between two updates of the preconditioner
MOST_RESIDUALS = 8_000  # their Gram matrix and its factor then take 1 GB


class SpringEngine:
    """Takes the steps of `StochasticGaussNewton`. Its methods expect torch's gradient tracking to be off."""

    def __init__(self, parameters: FlatParameters) -> None:
        self.parameters = parameters
        self.recorder = Recorder(parameters, NAME, _check_count)
        self.steps = 0
        self._rows = 0  # how many the last step's Jacobian had, since the framework counts them
        self._damping = Damping()
        self._direction = parameters.zeros()
        self._like = self._direction.new_zeros((), dtype=self.recorder.dtype)
        self._blocks = [FactoredBlock.new(shape, self._like) for shape in parameters.shapes]
        self._eps = precision_of(parameters)

    def step(self, call: Call, decays: Sequence[float], factors: Sequence[float]) -> None:
        """Takes a step, with one factor on its length for each tensor. An exception leaves all as it was."""
        self._rows = 0
        start = self.parameters.new_vector()
        self.parameters.read(start)
        call(Wanted.JACOBIAN)
        model = self.recorder.model(start, decays, [factor > 0 for factor in factors])
        self._rows = len(model.r)
        if not (math.isfinite(model.loss) and math.isfinite(model.jacobian.squared_norm)):
            raise NonFiniteError
        blocks = self._blocks
        if self.steps % INTERVAL == 0:
            blocks = [block.updated(part) for block, part in zip(blocks, model.jacobian.parts, strict=True)]
        damping = self._damping.after_batch((model.r @ model.r).item(), self.steps)
        equations = BatchEquations(model, blocks, damping.value)
        direction = equations.solve(MOMENTUM * self._direction.to(model.r) * model.is_free)
        share = _share_of_step(int(model.r.count_nonzero()), self.parameters.size)
        step = self.parameters.vector(STEP_SIZE * share * direction)
        torch._foreach_mul_(step.parts, list(factors))
        trials = Trials(self.recorder, start, call, decays, Wanted.LOSS)
        kept = self._move(model, trials, start, step.flat)
        self._direction.copy_(kept * direction if kept else torch.zeros_like(direction))
        self._blocks = blocks
        self._damping = damping.after_step(has_failed=not kept)
        self.steps += 1

    def _move(self, model: QuadraticModel, trials: Trials, start: Vector, step: Tensor) -> float:
        """Halves the step until the batch's loss changes as the model predicts. Returns the share that it took."""
        slope, curvature = model.along(step)
        rounding = self._eps * abs(model.loss)
        try:
            for halvings in range(MOST_HALVINGS + 1):
                kept = 0.5**halvings
                result = trials(kept * step)
                if result is None:  # the step is too short to change a weight
                    self.parameters.write(start)
                    return kept
                loss, _ = result
                predicted = kept * slope + kept**2 * curvature
                if loss - model.loss <= predicted + AGREEMENT * abs(predicted) + rounding:
                    return kept
            if trials.error:
                raise trials.error
        except BaseException:
            self.parameters.write(start)
            raise
        self.parameters.write(start)
        return 0.0

    def vectors(self) -> dict[str, Tensor]:
        return {"direction": self._direction}

    def numbers(self) -> dict[str, Any]:
        numbers: dict[str, Any] = {"steps": self.steps, "rows": self._rows, **self._damping._asdict()}
        for k, block in enumerate(self._blocks):
            for name, side in (("left", block.left), ("right", block.right)):
                if len(side.basis):
                    numbers |= {f"{name}_{field}_{k}": tensor for field, tensor in side._asdict().items()}
        return numbers

    def restore(self, numbers: dict[str, Any]) -> None:
        def restored(side: Side, name: str, k: int) -> Side:
            if not len(side.basis):
                return side
            return Side(*(numbers[f"{name}_{field}_{k}"].to(self._like, copy=True) for field in Side._fields))

        self.steps = numbers["steps"]
        self._rows = numbers["rows"]
        self._damping = Damping(*(numbers[name] for name in Damping._fields))
        self._blocks = [
            FactoredBlock(block.shape, restored(block.left, "left", k), restored(block.right, "right", k))
            for k, block in enumerate(self._blocks)
        ]


def _share_of_step(residuals: int, size: int) -> float:
    """Returns a factor on the step. A small batch has more noise, which would drive the weights into saturation."""
    return min(residuals / min(USUAL_RESIDUALS, size), 1.0) if residuals else 1.0


def _check_count(count: int) -> None:
    if count > MOST_RESIDUALS:
        raise ClosureError(
            f"The batch has {count:,} residuals or more, and {NAME} takes at most {MOST_RESIDUALS:,}, since it "
            "forms their Gram matrix. Give each step a new batch with about 400 residuals."
        )
