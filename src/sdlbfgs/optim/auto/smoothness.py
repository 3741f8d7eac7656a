"""Tests whether the loss is smooth, from one batch's gradients along a line."""

import torch

from sdlbfgs.optim.auto.workspace import Workspace
from sdlbfgs.optim.core.scalars import norm

PROBE_LENGTH = 3e-3  # the distance between two points of the line, over the weights' norm
PROBE_CALLS = 4
SHRINKAGE = 0.5  # the third difference over the second is about 0.01 if the loss is smooth, and 1 to 2 at kinks
QUADRATIC = 2e-3  # a second difference this far below the first is rounding


def is_smooth(workspace: Workspace, batch_size: int) -> bool:
    """Tells whether gradient differences measure curvature. Across the kinks of a ReLU network, they are noise.

    It takes the gradient at four points of a short line, in the direction in which the round has moved. If the loss is
    smooth, each order of differences is far smaller than the one before.
    """
    parameters = workspace.parameters
    oracle = workspace.next_batch(batch_size)
    start = parameters.new_vector()
    point = parameters.new_vector()
    gradients = [parameters.new_vector() for _ in range(PROBE_CALLS)]
    parameters.read(start)
    direction = start.flat - workspace.best.point.flat
    spacing = PROBE_LENGTH * norm(start.flat) / (norm(direction) or 1)
    try:
        for number, gradient in enumerate(gradients):
            torch.add(start.flat, direction, alpha=number * spacing, out=point.flat)
            parameters.write(point)
            oracle.gradient(gradient)
    finally:
        parameters.write(start)
    stacked = torch.stack([gradient.flat for gradient in gradients])
    first, second, third = (norm(stacked.diff(order, dim=0).flatten()) for order in (1, 2, 3))
    return third < SHRINKAGE * second or second < QUADRATIC * first
