"""A Kronecker-factored preconditioner, learnt from mini-batch gradients. It is not in the paper.

Each weight tensor is seen as a matrix G, with its bias as one more column. The eigenvectors of the running means of
G G' and G'G give it a basis, in which V is the running mean of the squared gradient. In that basis,

    P = (V / mean V + floor)^-power,

with the power and the floor that best explain the curvature pairs: those that minimize (y'Py) (s'P^-1 s) / (s'y)^2.
"""

import math
from itertools import product
from typing import Any

import torch
from torch import Tensor

from sdlbfgs.optim.core.flat import FlatParameters, Vector
from sdlbfgs.optim.curvature.pair import Pair

LONGEST_SIDE = 1024  # a longer side keeps the identity as its basis, which bounds a block's memory and cost
MEMORY = 0.99  # of the running means, per gradient
LEAST_INTERVAL = 10  # gradients between two eigendecompositions; a tenth of the side if that is more
# The choices of (power, floor). The first serves until there are pairs.
SHAPES = [(0.5, 1e-4), (0.0, 1.0), *product((0.25, 0.5, 0.75, 1.0), (1.0, 1e-2, 1e-4, 1e-6))]


class Block:
    """One weight tensor and its bias. "Rotated" matrices are in its basis."""

    def __init__(self, parts: list[int], shape: tuple[int, int], like: Tensor) -> None:
        self.parts = parts
        self.squares = like.new_zeros(shape)  # V, rotated
        self.momentum = like.new_zeros(shape)  # rotated; kept here so that it turns with the basis
        sides = [side for side in (0, 1) if 1 < shape[side] <= LONGEST_SIDE]
        self._bases = {side: torch.eye(shape[side], dtype=like.dtype, device=like.device) for side in sides}
        self._moments = {side: torch.zeros_like(basis) for side, basis in self._bases.items()}  # rotated
        self._interval = max([LEAST_INTERVAL, *(shape[side] // 10 for side in sides)])
        self._seen, self._next_refresh = 0, 1

    def rotated(self, vector: Vector) -> Tensor:
        pieces = [vector.parts[part].view(len(self.squares), -1) for part in self.parts]
        matrix = torch.cat(pieces, dim=1) if len(pieces) > 1 or not self._bases else pieces[0]
        for side, basis in self._bases.items():
            matrix = matrix @ basis if side else basis.T @ matrix
        return matrix

    def write(self, rotated: Tensor, out: Vector) -> None:
        for side, basis in self._bases.items():
            rotated = rotated @ basis.T if side else basis @ rotated
        pieces = [out.parts[part].view(len(rotated), -1) for part in self.parts]
        torch._foreach_copy_(pieces, rotated.split([piece.shape[1] for piece in pieces], dim=1))

    def mean_squares(self) -> Tensor:
        return self.squares / (1 - MEMORY ** max(self._seen, 1))

    def observe(self, rotated: Tensor) -> None:
        self._seen += 1
        self.squares.mul_(MEMORY).addcmul_(rotated, rotated, value=1 - MEMORY)
        if self._seen % 2 and self._seen > 2 * LEAST_INTERVAL:  # every other gradient is enough for the bases
            return
        tiny = torch.finfo(rotated.dtype).tiny
        for side, moment in self._moments.items():
            # Whitening the other side first keeps its few largest directions from deciding this side's basis.
            other = self.squares.mean(dim=side, keepdim=True)
            whitened = rotated * other.div_(other.mean() + tiny).add_(1e-3).rsqrt_()
            rows = whitened.T if side else whitened
            moment.addmm_(rows, rows.T, beta=MEMORY**2)

    def refresh_if_due(self) -> None:
        if self._seen < self._next_refresh:
            return
        self._next_refresh = self._seen + min(self._seen, self._interval)
        for side, moment in self._moments.items():
            scale = moment.trace()
            if not 0 < scale < torch.inf:
                moment.zero_()
                continue
            # Exact zeros, as from a feature that is never on, can keep the solver from converging.
            shifted = moment / scale
            shifted.diagonal().add_(1e-9)
            try:
                values, turn = torch.linalg.eigh(shifted)
            except torch.linalg.LinAlgError:  # the old basis is still a basis
                continue
            moment.copy_(torch.diag(values.clamp_(min=0) * scale))
            self._bases[side] = self._bases[side] @ turn
            self.momentum.copy_(self.momentum @ turn if side else turn.T @ self.momentum)
            self.squares.copy_(self.squares @ turn.square() if side else turn.square().T @ self.squares)

    def state_dict(self) -> dict[str, Any]:
        return {
            "squares": self.squares.clone(),
            "momentum": self.momentum.clone(),
            "bases": {side: basis.clone() for side, basis in self._bases.items()},
            "moments": {side: moment.clone() for side, moment in self._moments.items()},
            "seen": self._seen,
            "next_refresh": self._next_refresh,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.squares.copy_(state["squares"])
        self.momentum.copy_(state["momentum"])
        for side in self._bases:
            self._bases[side].copy_(state["bases"][side])
            self._moments[side].copy_(state["moments"][side])
        self._seen, self._next_refresh = state["seen"], state["next_refresh"]


class Kronecker:
    """As an initial matrix, P stays as `update` left it: the identity, before the first call."""

    def __init__(self, parameters: FlatParameters) -> None:
        self._work = parameters.new_vector()
        self.blocks = [Block(parts, shape, self._work.flat) for parts, shape in _matrices(parameters.shapes)]
        shapes = [block.squares.shape for block in self.blocks]
        self._eigenvalues = Vector(torch.ones_like(self._work.flat), shapes)
        self._steps, self._changes = (Vector(torch.zeros_like(self._work.flat), shapes) for _ in range(2))
        self._pairs, self._shape = 0, 0

    def observe(self, gradient: Tensor) -> None:
        for block, rotated in zip(self.blocks, self._rotated(gradient), strict=True):
            block.observe(rotated)

    def observe_pair(self, pair: Pair) -> None:
        if pair.sy > 0:
            self._pairs += 1
            for vector, sums in ((pair.s, self._steps), (pair.y, self._changes)):
                for rotated, total in zip(self._rotated(vector), sums.parts, strict=True):
                    total.add_(rotated.mul_(pair.sy**-0.5).square_())

    def update(self) -> float | None:
        """Makes P from what was observed. Returns the mean y'Py / s'y of the pairs since the last call, if any."""
        gamma = self._fit_shape() if self._pairs else None
        for block in self.blocks:
            block.refresh_if_due()
        power, floor = SHAPES[self._shape]
        torch.pow(self._relative_squares().add_(floor), -power, out=self._eigenvalues.flat)
        return gamma

    def _fit_shape(self) -> float | None:
        squares, fits = self._relative_squares(), []
        for number, (power, floor) in enumerate(SHAPES):
            eigenvalues = (squares + floor).pow_(-power)
            gamma = torch.dot(self._changes.flat, eigenvalues).item() / self._pairs
            misfit = gamma * torch.dot(self._steps.flat, eigenvalues.reciprocal_()).item()
            if 0 < misfit < math.inf:
                fits.append((misfit, number, gamma))
        self._pairs = 0
        torch._foreach_zero_([self._steps.flat, self._changes.flat])
        _, self._shape, best_gamma = min(fits, default=(0, self._shape, None))
        return best_gamma

    def _relative_squares(self) -> Tensor:
        squares = torch.cat([block.squares.flatten() for block in self.blocks])
        return squares.div_(squares.mean()).nan_to_num_(1, 1, 1)

    def multiply_(self, vector: Tensor) -> None:
        for block, rotated, eigenvalues in zip(
            self.blocks, self._rotated(vector), self._eigenvalues.parts, strict=True
        ):
            block.write(rotated.mul_(eigenvalues), self._work)
        vector.copy_(self._work.flat)

    def quadratic(self, vector: Tensor) -> float:
        """vector' P vector."""
        terms = zip(self._rotated(vector), self._eigenvalues.parts, strict=True)
        return sum(rotated.square_().mul_(eigenvalues).sum().item() for rotated, eigenvalues in terms)

    def _rotated(self, vector: Tensor) -> list[Tensor]:
        self._work.flat.copy_(vector)
        return [block.rotated(self._work) for block in self.blocks]

    def state_dict(self) -> dict[str, Any]:
        return {
            "blocks": [block.state_dict() for block in self.blocks],
            "eigenvalues": self._eigenvalues.flat.clone(),
            "steps": self._steps.flat.clone(),
            "changes": self._changes.flat.clone(),
            "pairs": self._pairs,
            "shape": self._shape,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for block, saved in zip(self.blocks, state["blocks"], strict=True):
            block.load_state_dict(saved)
        self._eigenvalues.flat.copy_(state["eigenvalues"])
        self._steps.flat.copy_(state["steps"])
        self._changes.flat.copy_(state["changes"])
        self._pairs, self._shape = state["pairs"], state["shape"]


def _matrices(shapes: list[torch.Size]) -> list[tuple[list[int], tuple[int, int]]]:
    """Which parameters form a block, and its shape. A convolution's row is one output channel's kernel."""
    found: list[tuple[list[int], tuple[int, int]]] = []
    for part, shape in enumerate(shapes):
        if not shape.numel():
            continue
        rows = shape[0] if shape else 1
        if len(shape) == 1 and found and found[-1][0] == [part - 1] and len(shapes[part - 1]) > 1:
            weight_rows, columns = found[-1][1]
            if weight_rows == rows and columns != LONGEST_SIDE:
                found[-1] = [part - 1, part], (rows, columns + 1)
                continue
        found.append(([part], (rows, shape.numel() // rows)))
    return found
