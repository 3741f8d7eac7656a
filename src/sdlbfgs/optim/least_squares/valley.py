"""Tells a curve fit that has run along a valley towards infinity from one that has reached a minimum."""

import math

import torch
from torch import Tensor

from sdlbfgs.optim.least_squares.model import QuadraticModel

LARGE = 10  # a parameter must be this large to have run away
MOST_PARAMETERS = 100  # beyond which a model is taken for a network, whose minima are never isolated
ROUNDINGS = 4


def has_run_away(model: QuadraticModel, point: Tensor, eps: float) -> bool:
    """Tells whether a large parameter could change by its own size, with the others, and leave the loss as it is."""
    is_large = (point.abs() > LARGE) & model.is_free
    if not is_large.any() or model.is_weight.any() or len(point) > MOST_PARAMETERS:
        return False
    axes = torch.eye(len(point), dtype=model.r.dtype, device=point.device)
    jacobian = torch.stack([model.jacobian.times(axis) for axis in axes], dim=1)
    columns = torch.cat([jacobian, model.p.sqrt().diag()]) / model.norms
    _, values, directions = torch.linalg.svd(columns.nan_to_num_(0, 0, 0).cpu().double(), full_matrices=False)
    # The share of each column that the other columns cannot make up for.
    own_share = (directions / values.clamp(min=1e-30)[:, None]).norm(dim=0).reciprocal().to(point)
    change = own_share * model.norms * point.abs()
    is_flat = (own_share <= ROUNDINGS * math.sqrt(eps)) | (change.square() <= math.sqrt(eps) * abs(model.loss))
    return bool((is_large & is_flat).any())
