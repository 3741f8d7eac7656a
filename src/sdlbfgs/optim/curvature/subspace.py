"""The self-scaled Broyden matrix in limited memory.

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

KEPT_SHARE = 0.5  # three quarters reach about the same loss, and take half as long again
LEAST_ROWS = 6  # three that every compression keeps, and three that an iteration under bounds may add
SMALL_MATRICES = 10  # k x k, at the peak of a compression
LEAST_COSINE = 1e-14  # between s^ and y^; a pair below it is rounding
SMALL = "factor", "gradient_in_basis", "last_step"  # their keys in the state


def rows_for(history_size: int, size: int) -> int:
    return min(max(2 * history_size, LEAST_ROWS), size)


def check_memory(parameters: FlatParameters, history_size: int) -> None:
    rows, device = rows_for(history_size, parameters.whole_size), parameters.device
    long, small = rows * parameters.size * parameters.dtype.itemsize, SMALL_MATRICES * rows * rows * 8
    demands = [(small + long * (device.type == "cpu"), total_memory())]
    if device.type == "cuda":
        demands.append((long, torch.cuda.get_device_properties(device).total_memory))
    for needed, there in demands:
        if needed > there:
            raise ValueError(
                f"history_size={history_size:,} needs {gigabytes(needed)} for {parameters.size:,} parameters, "
                f"and there are {gigabytes(there)} of memory. Lower history_size."
            )


class SubspaceBroyden:
    """Broyden's inverse Hessian in a subspace.

    It also holds the present gradient, whose coordinates both the direction and the next pair need.
    """

    def __init__(self, parameters: FlatParameters, history_size: int) -> None:
        self._basis = Basis(rows_for(history_size, parameters.whole_size), parameters)
        self.restart(1.0, with_axes=False)

    def restart(self, gamma: float, with_axes: bool = True) -> None:
        self._basis.clear(with_axes)
        self.pairs = 0
        self._root_gamma = math.sqrt(gamma)
        self._factor = identity(len(self._basis)) * self._root_gamma  # J
        self._gradient, self._last_step = (self._factor.new_zeros(len(self._basis)) for _ in range(2))

    def set_gradient(self, gradient: Tensor) -> None:
        self._make_room(1)
        self._gradient = self._absorb(gradient)

    def direction(self, out: Tensor) -> None:
        """Writes -H g."""
        self._basis.expand(-self._times(self._gradient), out)

    def update(self, step: float | Tensor, gradient: Tensor) -> bool:
        """Moves on to the gradient after a step: a multiple of the direction, or any vector. False unless s'y > 0."""
        self._make_room(1 + isinstance(step, Tensor))
        if isinstance(step, Tensor):
            self._last_step = self._absorb(step)
        new = self._absorb(gradient)
        if isinstance(step, Tensor):
            s = torch.linalg.solve_ex(self._factor, self._last_step).result
        else:
            s = (self._gradient @ self._factor).mul_(-step)
            self._last_step = self._factor @ s
        y, self._gradient = (new - self._gradient) @ self._factor, new
        sy, y_length = dot(s, y), norm(y)
        if not LEAST_COSINE * norm(s) * y_length < sy < math.inf:
            return False
        if not self.pairs:  # tau mostly enlarges H, so H0 must not begin too large
            root = math.sqrt(sy) / y_length
            self._factor, self._root_gamma, s, y = self._factor * root, self._root_gamma * root, s / root, y * root
        self._root_gamma /= math.sqrt(self_scaled.update_(self._factor, s, y, self._basis.size))
        self.pairs += 1
        return True

    def pin(self, mask: Tensor) -> None:
        """Makes H the inverse of the Hessian of the other variables alone. `set_gradient` must follow."""
        if not len(self._basis):
            return
        turn, shares = self._basis.erase(mask)
        # B = H^-1 is I / gamma outside Z, and the erased columns of Z lay partly there.
        inside = torch.linalg.solve_ex(self._factor, turn * shares.sqrt()).result
        root = torch.linalg.qr(torch.cat((inside, (1 - shares).sqrt().diag() / self._root_gamma)), mode="r").R
        self._factor = torch.linalg.solve_triangular(root, identity(len(root)), upper=True).contiguous()
        self._gradient, self._last_step = ((old @ turn) * shares.sqrt() for old in (self._gradient, self._last_step))

    def _times(self, coordinates: Tensor) -> Tensor:
        return self._factor @ (coordinates @ self._factor)

    def _absorb(self, vector: Tensor) -> Tensor:
        coordinates = self._basis.absorb(vector)
        if coordinates.shape[0] > self._factor.shape[0]:
            self._factor = pad(self._factor, (0, 1, 0, 1))
            self._factor[-1, -1] = self._root_gamma
            self._gradient, self._last_step = pad(self._gradient, (0, 1)), pad(self._last_step, (0, 1))
        return coordinates

    def _make_room(self, rows: int) -> None:
        """Shrinks the basis if these rows would not fit. It keeps g and H g, so that the step stays as it was."""
        capacity = self._basis.capacity
        if len(self._basis) + rows <= capacity or capacity == self._basis.size:
            return
        axes, roots, _ = torch.linalg.svd(self._factor)
        order = (roots / self._root_gamma).log().abs().argsort(descending=True, stable=True)
        recent = torch.stack((self._gradient, self._times(self._gradient), self._last_step), dim=1)
        kept = torch.linalg.qr(
            torch.cat((axes[:, order[: int(KEPT_SHARE * capacity) - len(recent.T)]], recent), dim=1)
        ).Q.T
        self._basis.keep(kept)
        self._factor = torch.linalg.qr((kept @ self._factor).T, mode="r").R.T.contiguous()
        self._gradient, self._last_step = kept @ self._gradient, kept @ self._last_step

    def vectors(self) -> dict[str, Tensor]:
        return self._basis.vectors()

    def numbers(self) -> dict[str, Any]:
        small = zip(SMALL, map(self._basis.padded, (self._factor, self._gradient, self._last_step)), strict=True)
        return self._basis.numbers() | dict(small) | {"root_gamma": self._root_gamma, "pairs": self.pairs}

    def restore(self, numbers: dict[str, Any]) -> None:
        self._basis.restore(numbers)
        self._factor, self._gradient, self._last_step = (self._basis.unpadded(numbers[key]) for key in SMALL)
        self._root_gamma, self.pairs = numbers["root_gamma"], numbers["pairs"]
