"""Keeps the dense damped BFGS matrix that opens section 3 of the paper."""

from collections.abc import Sequence

import torch
from torch import Tensor

from sdlbfgs.optim.core.branchless import Flag, Scalar, negated, ratio, scaled, zero_if_
from sdlbfgs.optim.core.flat import FlatParameters, real_shape
from sdlbfgs.optim.core.shards import is_sharded
from sdlbfgs.optim.curvature.pair import Pair, damping_weight
from sdlbfgs.optim.paper.inverse_hessian import InverseHessian

MAX_DENSE_SIZE = 10_000  # 400 MB in float32, read four times a step


def check_dense(tensors: Sequence[Tensor]) -> None:
    """Raises if these parameters are sharded, or too many for a dense matrix."""
    if any(map(is_sharded, tensors)):
        raise ValueError("SdBFGS keeps a dense matrix, which cannot be sharded. Use SdLBFGS instead.")
    size = sum(real_shape(tensor).numel() for tensor in tensors)
    if size > MAX_DENSE_SIZE:
        raise ValueError(
            f"SdBFGS keeps a dense matrix, and takes at most {MAX_DENSE_SIZE:,} parameters; this model has {size:,}. "
            "Use SdLBFGS (optimizer=sdlbfgs) instead."
        )


class DenseBfgs(InverseHessian):
    """The matrix of equation 3.5, H <- (I - rho s y') H (I - rho y s') + rho s s', from H = I."""

    uses_pairs = True

    def __init__(self, parameters: FlatParameters) -> None:
        check_dense(parameters.tensors)
        self._parameters = parameters
        self._matrix = torch.eye(parameters.size, dtype=parameters.dtype, device=parameters.device)

    def multiply(self, vector: Tensor, scale: Scalar, out: Tensor) -> None:
        scaled(torch.mv(self._matrix, vector, out=out), scale, out)

    def update(self, pair: Pair) -> Flag:
        """Damps y against B = H^-1 by equation 3.2, and updates H by equation 3.5."""
        s = pair.s
        dot = self._parameters.dot
        # Where s = -alpha H v holds, B s is -alpha v and needs no solve.
        bs = (
            torch.linalg.solve_ex(self._matrix, s).result if pair.step_size is None else pair.estimate * -pair.step_size
        )
        sbs = dot(s, bs)
        theta = damping_weight(pair.sy, sbs)
        damped_sy = theta * pair.sy + (1 - theta) * sbs
        rho_y = (theta * pair.y + (1 - theta) * bs) / damped_sy
        rho_hy = self._matrix @ rho_y
        # The update is H + s u' + u s'.
        u = s * (0.5 * (ratio(1.0, damped_sy) + dot(rho_y, rho_hy))) - rho_hy
        # B is positive definite, so only rounding can make s'Bs negative.
        is_kept = pair.is_usable & (sbs > 0) & self._parameters.everywhere(u.isfinite())
        rows = torch.stack((s, u))
        zero_if_(rows, negated(is_kept))
        self._matrix.addmm_(rows.T, rows.flip(0))
        return is_kept & (theta < 1)

    def vectors(self) -> dict[str, Tensor]:
        return {"matrix": self._matrix}
