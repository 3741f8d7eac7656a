"""The eigenbasis of a layer's Kronecker factors, as in SOAP (Vyas et al. 2024). Leading dimensions are a batch.

Side 0 of a matrix G has the factor G G', and side 1 has G'G. A side without a basis keeps the identity.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

from sdlbfgs.optim.core.onednn import product


def rotated(matrices: Tensor, bases: Mapping[int, Tensor]) -> Tensor:
    for side, basis in bases.items():
        matrices = product(matrices, basis) if side else product(basis.mT, matrices)
    return matrices


def rotated_back(matrices: Tensor, bases: Mapping[int, Tensor]) -> Tensor:
    return rotated(matrices, {side: basis.mT for side, basis in bases.items()})


def turned_squares(squares: Tensor, turn: Tensor, side: int) -> Tensor:
    """The mean squares of uncorrelated coordinates, after their basis has been multiplied by `turn`."""
    return rotated(squares, {side: turn.square()})


def eigendecomposition(factors: Tensor) -> tuple[Tensor, Tensor] | None:
    """The eigenvalues and eigenvectors, or None if the solver fails: the old bases are still bases."""
    scale = factors.diagonal(dim1=-2, dim2=-1).sum(dim=-1)[..., None, None]
    usable = scale.isfinite() & (scale > 0)
    shifted = torch.where(usable, factors / scale, 0)
    shifted.diagonal(dim1=-2, dim2=-1).add_(1e-9)  # exact zeros, as from a feature that is never on, stall the solver
    try:
        values, vectors = torch.linalg.eigh(shifted.cpu() if shifted.is_mps else shifted)  # MPS has no kernel for it
    except torch.linalg.LinAlgError:
        return None
    if not vectors.isfinite().all():
        return None
    return values.to(factors.device).clamp_(min=0) * torch.where(usable, scale, 0)[..., 0], vectors.to(factors.device)
