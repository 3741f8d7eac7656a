"""A Kronecker-factored preconditioner, learnt from mini-batch gradients. It is not in the paper.

In the bases of `blocks.py`, where V is the running mean of the squared gradient,

    P = (V / mean V + floor)^-power,

with the power and the floor that best explain the curvature pairs: those that minimize (y'Py) (s'P^-1 s) / (s'y)^2.
"""

import math
from collections.abc import Iterable
from itertools import product
from typing import Any

import torch
from torch import Tensor

from sdlbfgs.optim.core.flat import FlatParameters, Vector
from sdlbfgs.optim.curvature.blocks import Blocks, layers_of
from sdlbfgs.optim.paper.pair import Pair

# The choices of (power, floor). The first serves until there are pairs.
SHAPES = [(0.5, 1e-4), (0.0, 1.0), *product((0.25, 0.5, 0.75, 1.0), (1.0, 1e-2, 1e-4, 1e-6))]


class Kronecker:
    """A Kronecker-factored initial matrix P. It starts as the identity, and only `update` changes it."""

    def __init__(self, parameters: FlatParameters) -> None:
        self._work = parameters.new_vector()
        self.blocks = [Blocks(layers, shape, self._work.flat) for shape, layers in layers_of(parameters.shapes).items()]
        self._views = dict(view for blocks in self.blocks for view in blocks.views(parameters.shapes))
        shapes = [blocks.squares.shape for blocks in self.blocks]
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

    def refresh_if_due(self) -> None:
        for block in self.blocks:
            block.refresh_if_due()

    def update(self) -> float | None:
        """Makes P from what was observed. Returns the mean y'Py / s'y of the pairs since the last call, if any."""
        gamma = self._fit_shape() if self._pairs else None
        self.refresh_if_due()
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
            block.rotate_back(rotated.mul_(eigenvalues))
        self._scatter(self._work)
        vector.copy_(self._work.flat)

    def quadratic(self, vector: Tensor) -> float:
        """vector' P vector."""
        terms = zip(self._rotated(vector), self._eigenvalues.parts, strict=True)
        return sum(rotated.square_().mul_(eigenvalues).sum().item() for rotated, eigenvalues in terms)

    def _rotated(self, vector: Tensor) -> list[Tensor]:
        self._work.flat.copy_(vector)
        self._gather(self._work)
        return [block.rotated() for block in self.blocks]

    def _gather(self, vector: Vector) -> None:
        torch._foreach_copy_(list(self._views.values()), [vector.parts[part] for part in self._views])

    def _scatter(self, out: Vector) -> None:
        torch._foreach_copy_([out.parts[part] for part in self._views], list(self._views.values()))

    def _by_layer(self, stacks: Iterable[Iterable[Any]]) -> list[Any]:
        """Returns the stacks' items in the order of the model's layers, which saved state has."""
        pairs = (
            pair
            for blocks, stack in zip(self.blocks, stacks, strict=True)
            for pair in zip(blocks.layers, stack, strict=True)
        )
        return [item for _, item in sorted(pairs, key=lambda pair: pair[0])]

    def state_dict(self) -> dict[str, Any]:
        return {
            "blocks": self._by_layer(blocks.layer_states() for blocks in self.blocks),
            **{
                name: torch.cat([part.flatten() for part in self._by_layer(vector.parts)])
                for name, vector in self._vectors()
            },
            "pairs": self._pairs,
            "shape": self._shape,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        order = self._by_layer(blocks.layers for blocks in self.blocks)
        for blocks in self.blocks:
            blocks.load_layer_states([state["blocks"][order.index(layer)] for layer in blocks.layers])
        for name, vector in self._vectors():
            parts = self._by_layer(vector.parts)
            for part, saved in zip(parts, state[name].split([part.numel() for part in parts]), strict=True):
                part.copy_(saved.view_as(part))
        self._pairs, self._shape = state["pairs"], state["shape"]

    def _vectors(self) -> list[tuple[str, Vector]]:
        return [("eigenvalues", self._eigenvalues), ("steps", self._steps), ("changes", self._changes)]
