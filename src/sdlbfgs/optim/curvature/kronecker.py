"""Learns a Kronecker-factored preconditioner from mini-batch gradients. It is not in the paper.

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
from sdlbfgs.optim.curvature.blocks import Blocks, Stacks, layers_of
from sdlbfgs.optim.curvature.pair import Pair

# The choices of (power, floor). The first serves until there are pairs.
FORMS = [(0.5, 1e-4), (0.0, 1.0), *product((0.25, 0.5, 0.75, 1.0), (1.0, 1e-2, 1e-4, 1e-6))]


class Kronecker:
    """A Kronecker-factored initial matrix P. It starts as the identity, and only `update` changes it."""

    def __init__(self, parameters: FlatParameters) -> None:
        stacks = layers_of(parameters.shapes)
        like = parameters.zeros(0)
        self.blocks = [Blocks(layers, shape, like) for shape, layers in stacks.items()]
        self._stacks = Stacks(parameters, self.blocks)
        self._rotated = self._stacks.rotated
        self._eigenvalues = Vector(parameters.zeros().fill_(1), self._stacks.shapes)
        # These two sum the squares of the pairs' rotated s and y, each over s'y.
        self._steps = Vector(parameters.zeros(), self._stacks.shapes)
        self._changes = Vector(parameters.zeros(), self._stacks.shapes)
        self._pairs = 0  # how many are in those sums
        self._form = 0  # the place in FORMS of the present power and floor

    def observe(self, gradient: Tensor) -> None:
        """Learns from a batch's gradient."""
        for stack, rotated in zip(self.blocks, self._rotated(gradient), strict=True):
            stack.observe(rotated)

    def observe_pair(self, pair: Pair) -> None:
        """Keeps what the choice of the power and the floor needs of a pair, if its curvature is positive."""
        if pair.sy > 0:
            self._pairs += 1
            for vector, sums in ((pair.s, self._steps), (pair.y, self._changes)):
                for rotated, total in zip(self._rotated(vector), sums.parts, strict=True):
                    total.add_(rotated.mul_(pair.sy**-0.5).square_())

    def refresh_if_due(self) -> None:
        for stack in self.blocks:
            stack.refresh_if_due()

    def update(self) -> float | None:
        """Makes P from what was observed. Returns the mean y'Py / s'y of the pairs since the last call, if any."""
        gamma = self._fit_form() if self._pairs else None
        self.refresh_if_due()
        power, floor = FORMS[self._form]
        torch.pow(self._relative_squares().add_(floor), -power, out=self._eigenvalues.flat)
        return gamma

    def _fit_form(self) -> float | None:
        """Chooses the power and the floor that best explain the pairs, and forgets those. Returns their gamma."""
        squares = self._relative_squares()
        fits = []
        for number, (power, floor) in enumerate(FORMS):
            eigenvalues = (squares + floor).pow_(-power)
            gamma = torch.dot(self._changes.flat, eigenvalues).item() / self._pairs
            misfit = gamma * torch.dot(self._steps.flat, eigenvalues.reciprocal_()).item()
            if 0 < misfit < math.inf:
                fits.append((misfit, number, gamma))
        self._pairs = 0
        torch._foreach_zero_([self._steps.flat, self._changes.flat])
        if not fits:
            return None
        _, self._form, best_gamma = min(fits)
        return best_gamma

    def _relative_squares(self) -> Tensor:
        """Returns V over its mean."""
        squares = torch.cat([stack.squares.flatten() for stack in self.blocks])
        return squares.div_(squares.mean()).nan_to_num_(1, 1, 1)

    def multiply_(self, vector: Tensor) -> None:
        """Multiplies the vector by P, in place."""
        rotations = self._rotated(vector)
        torch._foreach_mul_(rotations, self._eigenvalues.parts)
        self._stacks.rotate_back(rotations, out=vector)

    def quadratic(self, vector: Tensor) -> float:
        """Returns v'Pv for the vector v."""
        terms = zip(self._rotated(vector), self._eigenvalues.parts, strict=True)
        return sum(rotated.square_().mul_(eigenvalues).sum().item() for rotated, eigenvalues in terms)

    def _by_layer(self, items_by_stack: Iterable[Iterable[Any]]) -> list[Any]:
        """Returns the stacks' items in the order of the model's layers, which saved state has."""
        by_weight_number = {}
        for stack, items in zip(self.blocks, items_by_stack, strict=True):
            for layer, item in zip(stack.layers, items, strict=True):
                by_weight_number[layer[0]] = item
        return [by_weight_number[number] for number in sorted(by_weight_number)]

    def state_dict(self) -> dict[str, Any]:
        vectors = {}
        for name, vector in self._vectors():
            vectors[name] = torch.cat([part.flatten() for part in self._by_layer(vector.parts)])
        return {
            "blocks": self._by_layer(stack.layer_states() for stack in self.blocks),
            **vectors,
            "pairs": self._pairs,
            "shape": self._form,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        order = self._by_layer(stack.layers for stack in self.blocks)
        for stack in self.blocks:
            stack.load_layer_states([state["blocks"][order.index(layer)] for layer in stack.layers])
        for name, vector in self._vectors():
            parts = self._by_layer(vector.parts)
            for part, saved in zip(parts, state[name].split([part.numel() for part in parts]), strict=True):
                part.copy_(saved.view_as(part))
        self._pairs = state["pairs"]
        self._form = state["shape"]

    def _vectors(self) -> list[tuple[str, Vector]]:
        return [("eigenvalues", self._eigenvalues), ("steps", self._steps), ("changes", self._changes)]
