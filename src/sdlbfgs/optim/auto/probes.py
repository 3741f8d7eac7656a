"""What one batch's gradients along a line tell about the loss."""

import math

import torch

from sdlbfgs.optim.auto.workspace import Workspace
from sdlbfgs.optim.core.flat import Vector
from sdlbfgs.optim.core.oracle import Oracle
from sdlbfgs.optim.core.scalars import norm

PROBE_LENGTH = 3e-3  # over the weights' norm
PROBE_CALLS = 4
SHRINKAGE = 0.5  # smooth losses score about 0.01, and losses with kinks 1 to 2
QUADRATIC = 2e-3  # a second difference this far below the first is rounding
REACH_CALLS = 8  # at the most


def is_smooth(workspace: Workspace, direction: Vector, batch_size: int) -> bool:
    """Whether gradient differences measure curvature. Across the kinks of a ReLU network, they are noise.

    Takes the gradient at four points of a short line. If the loss is smooth, each difference is far smaller.
    """
    parameters, oracle = workspace.parameters, workspace.next_batch(batch_size)
    start, point, *gradients = (parameters.new_vector() for _ in range(2 + PROBE_CALLS))
    parameters.read(start)
    spacing = PROBE_LENGTH * norm(start.flat) / (norm(direction.flat) or 1)
    try:
        for number, gradient in enumerate(gradients):
            torch.add(start.flat, direction.flat, alpha=number * spacing, out=point.flat)
            parameters.write(point)
            oracle.gradient(gradient)
    finally:
        parameters.write(start)
    stacked = torch.stack([gradient.flat for gradient in gradients])
    first, second, third = (norm(stacked.diff(order, dim=0).flatten()) for order in (1, 2, 3))
    return third < SHRINKAGE * second or second < QUADRATIC * first


def reach(oracle: Oracle, gradient: Vector, direction: Vector, length: float) -> float:
    """How far against `direction` the slope of the oracle's batch has halved, or 0. The search begins at `length`."""
    parameters, first_slope = oracle.parameters, torch.dot(gradient.flat, direction.flat).item()
    start, work = parameters.new_vector(), parameters.new_vector()
    parameters.read(start)
    try:
        for _ in range(REACH_CALLS * (first_slope > 0)):
            torch.add(start.flat, direction.flat, alpha=-length, out=work.flat)
            parameters.write(work)
            oracle.gradient(work)
            lost = 1 - torch.dot(work.flat, direction.flat).item() / first_slope
            if not math.isfinite(lost):
                break
            if lost > 0.25:
                return 0.5 * length / lost
            length *= 0.5 / max(lost, 0.05)
        return 0.0
    finally:
        parameters.write(start)
