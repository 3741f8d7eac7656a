"""Flattens the singular values of a direction that is nearly white, by Newton-Schulz iterations as in Muon.

A basis lags behind the momentum, so whitening leaves a few singular values large, and those would cap the step size.
"""

import torch
from torch import Tensor

from sdlbfgs.optim.core.onednn import has_bfloat16

# Each iteration maps a singular value x to a x + b x^3 + c x^5. Each is the minimax fit of 1 on the range that the
# one before it leaves, as in Polar Express (Amsel et al. 2025). Together they bring all from 0.03 to 1 within 5% of 1.
ITERATIONS = ((7.116, -18.576, 12.56), (2.875, -2.006, 0.403), (2.036, -1.357, 0.347))
MARGIN = 1.02  # on the bound of the greatest singular value, for its rounding


def fast_dtype(like: Tensor) -> torch.dtype:
    """Returns the dtype for the large products of these matrices: bfloat16, where the device multiplies it fast."""
    return torch.bfloat16 if like.dtype == torch.float32 and has_bfloat16(like.device) else like.dtype


def flattened(matrices: Tensor) -> Tensor:
    """Returns matrices with the singular vectors of these, whose short side comes first, and singular values near 1."""
    gram = matrices @ matrices.mT
    size = _norms(gram)
    square = gram.div_(size) @ gram
    top = MARGIN * _norms(square).sqrt()  # at least the greatest eigenvalue of `gram`
    gram.div_(top)
    square.div_(top.square())
    factor = (top * size).rsqrt()
    for number, (a, b, c) in enumerate(ITERATIONS):
        if number:
            gram = matrices @ matrices.mT
            mix = torch.baddbmm(gram, gram, gram, beta=b, alpha=c)
        else:
            mix = square.mul_(c).add_(gram, alpha=b)
        mix.diagonal(dim1=1, dim2=2).add_(a)
        matrices = (mix if number else mix.mul_(factor)) @ matrices
    return matrices


def _norms(matrices: Tensor) -> Tensor:
    return torch.linalg.vector_norm(matrices, dim=(1, 2), keepdim=True).clamp_(min=1e-12)
