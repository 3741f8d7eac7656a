"""Keeps the self-scaled Broyden matrix in limited memory.

From a scalar H0, every step and every change of H lies in the span of the gradients so far, as in the reduced-Hessian
methods of Gill and Leonard. So, with an orthonormal basis Z of that span,

    H = Z' J J' Z + gamma (I - Z'Z).

Until Z is full, this is the dense method. Then Z keeps the directions in which H differs most from gamma.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from sdlbfgs.memory import gigabytes, total_memory
from sdlbfgs.optim.core.flat import FlatParameters
from sdlbfgs.optim.core.scalars import dot, norm
from sdlbfgs.optim.curvature import self_scaled
from sdlbfgs.optim.curvature.basis import Basis, identity

KEPT_SHARE = 0.5  # a compression keeps this share. Three quarters reach about the same loss, in 1.5 times the time.
LEAST_ROWS = 6  # three that every compression keeps, and three that an iteration under bounds may add
SMALL_MATRICES = 10  # a compression holds so many square matrices of the basis's length at its peak
LEAST_COSINE = 1e-14  # a pair with a smaller cosine between s^ and y^ is rounding


def rows_for(history_size: int, size: int) -> int:
    """Returns how many vectors the basis holds, for so many parameters. That is the memory of L-BFGS's pairs."""
    return min(max(2 * history_size, LEAST_ROWS), size)


def check_memory(parameters: FlatParameters, history_size: int) -> None:
    """Refuses a `history_size` for which the host or the GPU has too little memory."""
    rows = rows_for(history_size, parameters.whole_size)
    device = parameters.device
    basis_bytes = rows * parameters.size * parameters.dtype.itemsize
    host_bytes = SMALL_MATRICES * rows * rows * torch.float64.itemsize
    if device.type == "cpu":
        host_bytes += basis_bytes
    demands = [(host_bytes, total_memory())]
    if device.type == "cuda":
        demands.append((basis_bytes, torch.cuda.get_device_properties(device).total_memory))
    for needed, available in demands:
        if needed > available:
            raise ValueError(
                f"history_size={history_size:,} needs {gigabytes(needed)} for {parameters.size:,} parameters, "
                f"and there are {gigabytes(available)} of memory. Lower history_size."
            )


class SubspaceBroyden:
    """Broyden's inverse Hessian in a subspace.

    It also holds the present gradient, whose coordinates both the direction and the next pair need.
    """

    def __init__(self, parameters: FlatParameters, history_size: int) -> None:
        self._basis = Basis(rows_for(history_size, parameters.whole_size), parameters)
        self.restart(1.0, with_axes=False)

    def restart(self, gamma: float, with_axes: bool = True) -> None:
        """Forgets all the pairs, and sets H to gamma times the identity."""
        self._basis.clear(with_axes)
        self.pairs = 0
        self._root_gamma = math.sqrt(gamma)
        self._factor = identity(len(self._basis)) * self._root_gamma  # J
        # These two are coordinates in the basis.
        self._gradient = self._factor.new_zeros(len(self._basis))
        self._last_step = self._factor.new_zeros(len(self._basis))

    def set_gradient(self, gradient: Tensor) -> None:
        self._make_room(1)
        self._gradient = self._absorb(gradient)

    def direction(self, out: Tensor) -> None:
        """Writes the direction -H g to `out`."""
        self._basis.expand(-self._times(self._gradient), out)

    def update(self, step: float | Tensor, gradient: Tensor) -> bool:
        """Moves on to the gradient after a step, and updates H. Returns False, and leaves H as it is, unless s'y > 0.

        `step` is any vector, or a number that stands for that multiple of the direction.
        """
        self._make_room(2 if isinstance(step, Tensor) else 1)
        if isinstance(step, Tensor):
            self._last_step = self._absorb(step)
        new_gradient = self._absorb(gradient)
        # From here on, s and y are the s^ and y^ of `self_scaled.py`.
        if isinstance(step, Tensor):
            s = torch.linalg.solve_ex(self._factor, self._last_step).result
        else:
            s = (self._gradient @ self._factor).mul_(-step)
            self._last_step = self._factor @ s
        y = (new_gradient - self._gradient) @ self._factor
        self._gradient = new_gradient
        sy = dot(s, y)
        y_length = norm(y)
        if not LEAST_COSINE * norm(s) * y_length < sy < math.inf:
            return False
        if not self.pairs:  # tau mostly enlarges H, so H0 must not begin too large
            root = math.sqrt(sy) / y_length
            self._factor = self._factor * root
            self._root_gamma *= root
            s = s / root
            y = y * root
        tau = self_scaled.update_(self._factor, s, y, self._basis.size)
        self._root_gamma /= math.sqrt(tau)
        self.pairs += 1
        return True

    def pin(self, mask: Tensor) -> None:
        """Makes H the inverse of the Hessian of the other variables alone. `set_gradient` must follow."""
        if not len(self._basis):
            return
        turn, shares = self._basis.erase(mask)
        # B = H^-1 is I / gamma outside Z, and the erased columns of Z lay partly there.
        inside = torch.linalg.solve_ex(self._factor, turn * shares.sqrt()).result
        outside = (1 - shares).sqrt().diag() / self._root_gamma
        root = torch.linalg.qr(torch.cat((inside, outside)), mode="r").R
        self._factor = torch.linalg.solve_triangular(root, identity(len(root)), upper=True).contiguous()
        self._gradient = (self._gradient @ turn) * shares.sqrt()
        self._last_step = (self._last_step @ turn) * shares.sqrt()

    def _times(self, coordinates: Tensor) -> Tensor:
        """Returns H times a vector, both as coordinates."""
        return self._factor @ (coordinates @ self._factor)

    def _absorb(self, vector: Tensor) -> Tensor:
        """Returns the vector's coordinates. If the basis grows for it, H is gamma in the new direction."""
        coordinates = self._basis.absorb(vector)
        if coordinates.shape[0] > self._factor.shape[0]:
            self._factor = pad(self._factor, (0, 1, 0, 1))
            self._factor[-1, -1] = self._root_gamma
            self._gradient = pad(self._gradient, (0, 1))
            self._last_step = pad(self._last_step, (0, 1))
        return coordinates

    def _make_room(self, rows: int) -> None:
        """Shrinks the basis if these rows would not fit. It keeps g and H g, so that the step stays as it was."""
        capacity = self._basis.capacity
        if len(self._basis) + rows <= capacity or capacity == self._basis.size:
            return
        axes, roots, _ = torch.linalg.svd(self._factor)
        distances = (roots / self._root_gamma).log().abs()  # how far H lies from gamma along each axis
        order = distances.argsort(descending=True, stable=True)
        recent = torch.stack((self._gradient, self._times(self._gradient), self._last_step), dim=1)
        farthest = order[: int(KEPT_SHARE * capacity) - recent.shape[1]]
        kept = torch.linalg.qr(torch.cat((axes[:, farthest], recent), dim=1)).Q.T
        self._basis.keep(kept)
        self._factor = torch.linalg.qr((kept @ self._factor).T, mode="r").R.T.contiguous()
        self._gradient = kept @ self._gradient
        self._last_step = kept @ self._last_step

    def vectors(self) -> dict[str, Tensor]:
        return self._basis.vectors()

    def numbers(self) -> dict[str, Any]:
        return self._basis.numbers() | {
            "factor": self._basis.padded(self._factor),
            "gradient_in_basis": self._basis.padded(self._gradient),
            "last_step": self._basis.padded(self._last_step),
            "root_gamma": self._root_gamma,
            "pairs": self.pairs,
        }

    def restore(self, numbers: dict[str, Any]) -> None:
        self._basis.restore(numbers)
        self._factor = self._basis.unpadded(numbers["factor"])
        self._gradient = self._basis.unpadded(numbers["gradient_in_basis"])
        self._last_step = self._basis.unpadded(numbers["last_step"])
        self._root_gamma = numbers["root_gamma"]
        self.pairs = numbers["pairs"]
