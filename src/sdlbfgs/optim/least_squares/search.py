"""Searches for a lower point from one Jacobian, by ever more damped steps, each of which is bent along the valley."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from sdlbfgs.optim.least_squares.equations import NormalEquations
from sdlbfgs.optim.least_squares.model import QuadraticModel

RISE = 3  # the damping grows by this factor after a step that fails
GENTLE_RISES = 3  # after so many, that factor doubles each time
MOST_BENDS = 20
MOST_MISSES = 2  # a miss is a bend that ends no lower
SHARPEST = 0.5  # the first bend may be at most this share of the step's length
ENOUGH = 0.8  # a step that reaches this share of the predicted fall is not bent further
LEAP = 0.95  # a step beyond the reach counts only with this share of the predicted fall
# Takes a step, and returns the loss and the residuals after it, or None if it moves no weight.
TryStep = Callable[[Tensor], tuple[float, Tensor | None] | None]


class StepMeasures(NamedTuple):
    """The two measures of a step's length, with one number for each parameter."""

    sizes: Tensor  # the damping acts on its change times this
    reach: Tensor  # a greater change counts only if the loss falls about as predicted


class LowerPoint(NamedTuple):
    """A step that lowers the loss."""

    step: Tensor
    loss: float
    rise: float  # the factor by which the damping had to rise


def search(
    model: QuadraticModel, equations: NormalEquations, measures: StepMeasures, trial: TryStep, eps: float
) -> LowerPoint | None:
    """Returns a lower point, or None once the steps are too short to change the weights or the loss."""
    rise = 1.0
    failures = 0
    while rise < math.inf:
        if equations.factorize(rise):
            step = equations.solve(model.r, model.h)
            fall = -sum(model.along(step))
            if abs(fall) <= eps * abs(model.loss):
                return None
            result = trial(step)
            if result is None:
                return None
            step, loss = _bent(model, equations, measures.sizes, trial, step, *result, goal=model.loss - ENOUGH * fall)
            is_leap = (step.abs() > measures.reach).any()
            least_fall = LEAP * fall if is_leap else 0
            if loss < model.loss - least_fall:
                return LowerPoint(step, loss, rise)
        failures += 1
        rise *= RISE * 2 ** max(failures - GENTLE_RISES, 0)
    return None


def _bent(
    model: QuadraticModel,
    equations: NormalEquations,
    sizes: Tensor,
    trial: TryStep,
    step: Tensor,
    loss: float,
    r: Tensor | None,
    goal: float,
) -> tuple[Tensor, float]:
    """Bends a step that gave this loss and these residuals, and returns the best step that it tried, with its loss.

    Each bend solves again with the same factor, for the residuals that the last step really met.
    """
    best_step, best_loss = step, loss
    solutions: list[Tensor] = []
    changes: list[Tensor] = []  # how far each solution lay from the step that it corrects
    misses = 0
    while r is not None and len(solutions) < MOST_BENDS and misses <= MOST_MISSES:
        solutions.append(equations.solve(r - model.jacobian.times(step), model.h))
        changes.append(((solutions[-1] - step) * sizes).cpu())
        if len(solutions) == 1 and not changes[0].norm() <= SHARPEST * (step * sizes).norm().item():
            return step, math.inf  # however low it ends, it may have thrown a parameter to where it has no effect
        if best_loss <= goal or not changes[-1].isfinite().all():
            break
        step = _anderson_mix(solutions, changes)
        loss, r = trial(step) or (math.inf, None)
        if loss < best_loss:
            best_step, best_loss = step, loss
        else:
            misses += 1
    return best_step, best_loss


def _anderson_mix(solutions: list[Tensor], changes: list[Tensor]) -> Tensor:
    """Returns the combination of the solutions whose changes cancel best, which is Anderson's acceleration."""
    ends = torch.stack(solutions, dim=1)
    gaps = torch.stack(changes, dim=1)
    mix = torch.linalg.lstsq(gaps[:, :-1] - gaps[:, -1:], -gaps[:, -1:], driver="gelsd").solution
    return ends[:, -1] + (ends[:, :-1] - ends[:, -1:]) @ mix.flatten().to(ends)
