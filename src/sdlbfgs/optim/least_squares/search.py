"""The search for a lower point, from one Jacobian: ever more damped steps, each bent along the valley."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from sdlbfgs.optim.least_squares.equations import NormalEquations
from sdlbfgs.optim.least_squares.model import Model

RISE, GENTLE_RISES = 3, 3  # of the damping after a step that fails, and how often before it rises ever faster
MOST_BENDS, MOST_MISSES = 20, 2  # a miss is a bend that ends no lower
SHARPEST = 0.5  # the first bend's length over the step's
ENOUGH = 0.8  # of the predicted fall, after which a step is not bent further
LEAP = 0.95  # of the predicted fall, without which a step beyond the reach does not count
# From a step to the loss and the residuals after it, or to None if it moves no weight
Trial = Callable[[Tensor], tuple[float, Tensor | None] | None]


class Measures(NamedTuple):
    """How long a step is, for each parameter."""

    sizes: Tensor  # by which its change is multiplied, for the damping
    reach: Tensor  # a greater change counts only if the loss falls about as predicted


class Found(NamedTuple):
    step: Tensor
    loss: float
    rise: float  # of the damping


def search(model: Model, equations: NormalEquations, measures: Measures, trial: Trial, eps: float) -> Found | None:
    """Returns a lower point, or None once the steps are too short to change the weights or the loss."""
    rise, failures = 1.0, 0
    while rise < math.inf:
        if equations.factorize(rise):
            step = equations.solve(model.r, model.h)
            fall = -sum(model.along(step))
            if abs(fall) <= eps * abs(model.loss) or not (result := trial(step)):
                return None
            step, loss = _bent(model, equations, measures.sizes, trial, step, *result, goal=model.loss - ENOUGH * fall)
            is_leap = (step.abs() > measures.reach).any()
            if loss < model.loss - (LEAP * fall if is_leap else 0):
                return Found(step, loss, rise)
        failures += 1
        rise *= RISE * 2 ** max(failures - GENTLE_RISES, 0)
    return None


def _bent(
    model: Model,
    equations: NormalEquations,
    sizes: Tensor,
    trial: Trial,
    step: Tensor,
    loss: float,
    r: Tensor | None,
    goal: float,
) -> tuple[Tensor, float]:
    """Solves again with the same factor, for the residuals that the step really met, under Anderson's acceleration."""
    solved: list[Tensor] = []
    best, misses, changes = (step, loss), 0, []
    while r is not None and len(solved) < MOST_BENDS and misses <= MOST_MISSES:
        solved.append(equations.solve(r - model.jacobian.times(step), model.h))
        changes.append(((solved[-1] - step) * sizes).cpu())
        if len(solved) == 1 and not changes[0].norm() <= SHARPEST * (step * sizes).norm().item():
            return step, math.inf  # however low it ends, it may have thrown a parameter to where it has no effect
        if best[1] <= goal or not changes[-1].isfinite().all():
            break
        ends, gaps = torch.stack(solved, dim=1), torch.stack(changes, dim=1)
        mix = torch.linalg.lstsq(gaps[:, :-1] - gaps[:, -1:], -gaps[:, -1:], driver="gelsd").solution
        step = ends[:, -1] + (ends[:, :-1] - ends[:, -1:]) @ mix.flatten().to(ends)
        loss, r = trial(step) or (math.inf, None)
        best, misses = ((step, loss), misses) if loss < best[1] else (best, misses + 1)
    return best
