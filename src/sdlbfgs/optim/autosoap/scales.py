"""Looks at each matrix once, before its first step: at how large its weights are, and whether they were trained.

A matrix's `scale` is a factor on its steps. It is stored below zero if the matrix was pretrained, since a distributed
checkpoint of an earlier release could not be loaded into a state with another key.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from sdlbfgs.optim.autosoap.whitening import as_matrix
from sdlbfgs.optim.core.flat import as_real
from sdlbfgs.optim.core.shards import whole

USUAL_WEIGHT = 0.05  # the root mean square of a matrix whose steps are not scaled
LEAST_WEIGHT = 0.01  # a matrix with a smaller root mean square is scaled as if it had this one
NEW_HEAD = 5  # on a new layer among pretrained ones, which would otherwise set the pace for those
POWER_ITERATIONS = 16


def set_scales(parameters: Sequence[Tensor], states: Sequence[dict[str, Any]]) -> None:
    """Gives each matrix its scale. All ranks must call it."""
    matrices = (as_matrix(as_real(whole(parameter).detach())) for parameter in parameters)
    figures = [(min(matrix.shape), _figures(matrix)) for matrix in matrices]
    for state, (short, of_matrix) in zip(states, figures, strict=True):
        size, spike = of_matrix.tolist()
        was_trained = spike > 1 + 1 / math.sqrt(short)  # a smaller random matrix strays further
        state["scale"] = (-1 if was_trained else 1) * math.sqrt(max(size, LEAST_WEIGHT) / USUAL_WEIGHT)
    # Convolutions do not count, since they are mostly normalized, and then need long steps to change at all.
    pairs = zip(parameters, states, strict=True)
    pretrained = sum(each.numel() for each, state in pairs if is_pretrained(state) and each.dim() == 2)
    if 2 * pretrained > sum(each.numel() for each in parameters):
        for state in states:
            state["scale"] *= 1 if is_pretrained(state) else NEW_HEAD


def scale_of(state: dict[str, Any]) -> float:
    return abs(state["scale"])


def is_pretrained(state: dict[str, Any]) -> bool:
    return state["scale"] < 0


def _figures(matrix: Tensor) -> Tensor:
    """Returns the root mean square, and the greatest singular value over that of a random matrix of the same size."""
    matrix = matrix if matrix.dtype == torch.float64 else matrix.float()
    rows, columns = matrix.shape
    size = torch.linalg.vector_norm(matrix) / math.sqrt(matrix.numel())
    centred = (matrix - matrix.mean()) / size  # weights that are drawn from 0 up are random too
    vector = torch.arange(columns, dtype=matrix.dtype, device=matrix.device).square_().cos_()
    for _ in range(POWER_ITERATIONS):
        vector = (centred @ vector) @ centred
        vector /= torch.linalg.vector_norm(vector)
    return torch.stack([size, torch.linalg.vector_norm(centred @ vector) / (math.sqrt(rows) + math.sqrt(columns))])
