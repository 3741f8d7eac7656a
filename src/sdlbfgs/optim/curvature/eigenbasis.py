"""Finds and applies the eigenbasis of a layer's Kronecker factors, as in SOAP (Vyas et al. 2024).

Side 0 of a matrix G has the factor G G', and side 1 has G'G. A side without a basis keeps the identity. Leading
dimensions are a batch.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

from sdlbfgs.optim.core.onednn import product

SHIFT = 1e-9  # added to the diagonal, since exact zeros, as from a feature that is never on, stall the solver
TURN_SHIFT = 1e-5  # the same for a turn, as a share of the trace
LEAST_VARIANCE = 1e-9  # as a share of the greatest
CORRELATION_SHIFT = 0.03


def rotated(matrices: Tensor, bases: Mapping[int, Tensor]) -> Tensor:
    """Returns the matrices' coordinates in the bases, which are given by side."""
    for side, basis in bases.items():
        matrices = product(matrices, basis) if side else product(basis.mT, matrices)
    return matrices


def rotated_back(matrices: Tensor, bases: Mapping[int, Tensor]) -> Tensor:
    """Returns the matrices that have these coordinates in the bases."""
    return rotated(matrices, {side: basis.mT for side, basis in bases.items()})


def turned_squares(squares: Tensor, turn: Tensor, side: int) -> Tensor:
    """Returns the mean squares of uncorrelated coordinates, after their basis has been multiplied by `turn`."""
    return rotated(squares, {side: turn.square()})


def turn_towards_eigenvectors(factors: Tensor) -> Tensor:
    """Returns the orthogonal matrices of one QR iteration, or the identity for a factor that is not finite.

    It takes a Cholesky factor, which on a GPU is far faster than `eigh` or `qr`, and never waits for the device.
    """
    exact = factors.double()  # the square below needs the digits
    diagonal = exact.diagonal(dim1=-2, dim2=-1)
    identity = torch.eye(exact.shape[-1], dtype=exact.dtype, device=exact.device)
    shifted = (exact / diagonal.sum(dim=-1)[..., None, None]).add_(identity, alpha=TURN_SHIFT)
    order = diagonal.argsort(dim=-1, descending=True, stable=True)
    turn = shifted.gather(-1, order.unsqueeze(-2).expand_as(shifted))
    is_usable = diagonal[..., 0].isfinite()
    for _ in range(2 if factors.dtype == torch.float64 else 1):  # one pass gives only the digits of float32
        upper, failures = torch.linalg.cholesky_ex(turn.mT @ turn, upper=True)
        turn = torch.linalg.solve_triangular(upper, turn, upper=True, left=False)
        is_usable = is_usable & (failures == 0) & turn.sum(dim=(-2, -1)).isfinite()
    return torch.where(is_usable[..., None, None], turn, identity).to(factors.dtype)


def turned_basis(factors: Tensor, bases: Tensor) -> Tensor:
    """Returns the bases after half a QR iteration towards the factors' eigenvectors. One that fails stays as it is.

    The turn is the orthogonal factor of a Cholesky factor. So float32 has the digits for it, and it never waits.
    """
    moments = product(bases.mT, product(factors, bases))
    variances, order = moments.diagonal(dim1=1, dim2=2).sort(descending=True, stable=True)
    across = order.unsqueeze(1).expand_as(moments)
    ordered = bases.gather(2, across)
    roots = (variances / variances[:, :1]).clamp_(min=0).add_(LEAST_VARIANCE).sqrt_().unsqueeze(2)
    correlations = (
        moments.gather(2, across).gather(1, across.mT).div_(variances[:, :1, None]).div_(roots).div_(roots.mT)
    )
    correlations.diagonal(dim1=1, dim2=2).fill_(1 + CORRELATION_SHIFT)
    lower, failures = torch.linalg.cholesky_ex(correlations)
    columns = lower.mul_(roots).div_(roots.mT)
    spanning = product(ordered, columns.div_(torch.linalg.vector_norm(columns, dim=1, keepdim=True)))
    upper, more_failures = torch.linalg.cholesky_ex(product(spanning.mT, spanning), upper=True)
    turned = torch.linalg.solve_triangular(upper, spanning, upper=True, left=False)
    is_usable = (failures == 0) & (more_failures == 0) & turned.sum(dim=(1, 2)).isfinite()
    return torch.where(is_usable[:, None, None], turned, bases)


def eigendecomposition(factors: Tensor) -> tuple[Tensor, Tensor] | None:
    """Returns the eigenvalues and eigenvectors, or None if the solver fails, so that the caller keeps its old basis."""
    scale = factors.diagonal(dim1=-2, dim2=-1).sum(dim=-1)[..., None, None]
    usable = scale.isfinite() & (scale > 0)
    shifted = torch.where(usable, factors / scale, 0)
    shifted.diagonal(dim1=-2, dim2=-1).add_(SHIFT)
    try:
        values, vectors = torch.linalg.eigh(shifted.cpu() if shifted.is_mps else shifted)  # MPS has no kernel for it
    except torch.linalg.LinAlgError:
        return None
    if not vectors.isfinite().all():
        return None
    values = values.to(factors.device).clamp_(min=0) * torch.where(usable, scale, 0)[..., 0]
    return values, vectors.to(factors.device)
