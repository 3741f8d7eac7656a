"""Keeps the eigenbasis of each layer's Kronecker factors, for `kronecker.py` and `metric.py`.

A layer's gradient is a matrix G, with the bias as one more column. The eigenvectors of the running means of G G' and
G'G give it a basis, in which V is the running mean of the squared gradient. Layers of one shape are stacked, so that
each operation serves them all.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from sdlbfgs.optim.core.flat import FlatParameters
from sdlbfgs.optim.core.scalars import clamped
from sdlbfgs.optim.curvature import eigenbasis

LONGEST_SIDE = 1024  # a longer side keeps the identity as its basis, which bounds a layer's memory and cost
MEMORY = 0.99  # the share of V and of the factors that each gradient keeps
WHITENING_FLOOR = 1e-3  # added to a side's mean squares before they divide a gradient, as a share of their mean
# The interval is the number of gradients between two eigendecompositions.
LEAST_INTERVAL = 10
INTERVAL_SHARES = 0.1, 0.4  # it is at least these shares of the longer side: at first, and once the bases have settled
SETTLING = 0.125  # between those, it is this share of the gradients so far
SETTLES_FROM = 512  # a shorter side keeps the first share
# The factors learn from each of the first gradients, then from every second, and in a long interval from every fourth.
FIRST_GRADIENTS = 2 * LEAST_INTERVAL
LONG_INTERVAL = 4 * LEAST_INTERVAL

TensorNumbers = list[int]  # a layer, as the numbers of its weight tensor and of its bias
Shape = tuple[int, int]


def layers_of(shapes: Sequence[torch.Size]) -> dict[Shape, list[TensorNumbers]]:
    """Sorts tensors into layers, by shape. A convolution's row is one output channel's kernel."""
    layers: list[tuple[TensorNumbers, Shape]] = []
    for number, shape in enumerate(shapes):
        if not shape.numel():
            continue
        rows = shape[0] if shape else 1
        follows_weight = bool(layers) and layers[-1][0] == [number - 1] and len(shapes[number - 1]) > 1
        if len(shape) == 1 and follows_weight:
            weight_rows, columns = layers[-1][1]
            if weight_rows == rows and columns != LONGEST_SIDE:  # one more column would cost that side its basis
                layers[-1] = [number - 1, number], (rows, columns + 1)
                continue
        layers.append(([number], (rows, shape.numel() // rows)))
    by_shape: dict[Shape, list[TensorNumbers]] = {}
    for layer, layer_shape in layers:
        by_shape.setdefault(layer_shape, []).append(layer)
    return by_shape


class Stack:
    """A stack of layers of one shape. "Rotated" matrices are in their bases."""

    def __init__(self, layers: list[TensorNumbers], shape: Shape, like: Tensor, longest_side: int) -> None:
        self.layers = layers
        self.matrices = like.new_zeros(len(layers), *shape)  # where gradients come in, and directions go out
        sides = [side for side in (0, 1) if 1 < shape[side] <= longest_side]
        self._moments = {side: like.new_zeros(len(layers), shape[side], shape[side]) for side in sides}  # rotated
        self._bases = {side: like.new_ones(len(layers), shape[side]).diag_embed() for side in sides}

    def views(self, shapes: Sequence[torch.Size]) -> Iterator[tuple[int, Tensor]]:
        """Yields each tensor's number, and its place in `matrices`."""
        for layer, matrix in zip(self.layers, self.matrices, strict=True):
            widths = [shapes[number].numel() // len(matrix) for number in layer]
            for number, piece in zip(layer, matrix.split(widths, dim=1), strict=True):
                yield number, piece.view(shapes[number])

    def rotated(self) -> Tensor:
        """Returns the coordinates of `matrices` in the bases, as a new tensor."""
        return eigenbasis.rotated(self.matrices, self._bases) if self._bases else self.matrices.clone()

    def rotate_back(self, rotated: Tensor) -> None:
        """Sets `matrices` to those that have these coordinates."""
        self.matrices.copy_(eigenbasis.rotated_back(rotated, self._bases))

    def _add_to_factors(self, rotated: Tensor, squares: Tensor, memory: float) -> None:
        """Adds a rotated gradient to the factors. `squares` is its V."""
        tiny = torch.finfo(rotated.dtype).tiny
        for side, moment in self._moments.items():
            # Whitening the other side first keeps its few largest directions from deciding this side's basis.
            other = squares.mean(dim=1 + side, keepdim=True)
            other.div_(other.mean(dim=(1, 2), keepdim=True).add_(tiny))
            whitened = rotated * other.add_(WHITENING_FLOOR).rsqrt_()
            rows = whitened.mT if side else whitened
            moment.baddbmm_(rows, rows.mT, beta=memory)


class Stacks:
    """Moves a flat vector into the bases of all the stacks, and back."""

    def __init__(self, parameters: FlatParameters, stacks: Sequence[Stack]) -> None:
        self._stacks = stacks
        self._work = parameters.new_vector()
        views = dict(view for stack in stacks for view in stack.views(parameters.shapes))
        self._views = list(views.values())  # each tensor's place in its stack
        self._work_parts = [self._work.parts[number] for number in views]
        self.shapes = [stack.matrices.shape for stack in stacks]

    def rotated(self, vector: Tensor) -> list[Tensor]:
        """Returns a flat vector's coordinates in the bases, as one new tensor for each stack."""
        self._work.flat.copy_(vector)
        torch._foreach_copy_(self._views, self._work_parts)
        return [stack.rotated() for stack in self._stacks]

    def rotate_back(self, rotations: Sequence[Tensor], out: Tensor) -> None:
        """Writes the flat vector that has these coordinates."""
        for stack, rotated in zip(self._stacks, rotations, strict=True):
            stack.rotate_back(rotated)
        torch._foreach_copy_(self._work_parts, self._views)
        out.copy_(self._work.flat)


class Blocks(Stack):
    """A stack that has its own V, and finds its bases by eigendecompositions, ever more seldom."""

    def __init__(self, layers: list[TensorNumbers], shape: Shape, like: Tensor) -> None:
        super().__init__(layers, shape, like, LONGEST_SIDE)
        self.squares = torch.zeros_like(self.matrices)  # rotated
        longest = max((shape[side] for side in self._bases), default=0)
        first, settled = (share * longest for share in INTERVAL_SHARES)
        self._intervals = first, settled if longest >= SETTLES_FROM else first
        self.seen = 0  # how many gradients it has observed
        self._next_refresh = 1

    def observe(self, rotated: Tensor) -> None:
        """Adds a rotated gradient to V, and to the factors if that is due."""
        self.seen += 1
        self.squares.mul_(MEMORY).addcmul_(rotated, rotated, value=1 - MEMORY)
        # The more seldom the bases are refreshed, the fewer of the gradients they need.
        stride = 2 if self._interval() < LONG_INTERVAL else 4
        if self.seen <= FIRST_GRADIENTS or not self.seen % stride:
            self._add_to_factors(rotated, self.squares, MEMORY**2)

    def refresh_if_due(self) -> None:
        """Turns each basis to the eigenvectors of its factor, if enough gradients have come since the last time."""
        if self.seen < self._next_refresh:
            return
        self._next_refresh = self.seen + min(self.seen, self._interval())
        for side, moment in self._moments.items():
            decomposition = eigenbasis.eigendecomposition(moment)
            if decomposition is None:
                continue
            values, turn = decomposition
            moment.copy_(values.diag_embed())
            self._bases[side] = self._bases[side] @ turn
            self.squares = eigenbasis.turned_squares(self.squares, turn, side)

    def _interval(self) -> int:
        return max(LEAST_INTERVAL, int(clamped(SETTLING * self.seen, *self._intervals)))

    def layer_states(self) -> list[dict[str, Any]]:
        return [
            {
                "squares": self.squares[k].clone(),
                "bases": {side: basis[k].clone() for side, basis in self._bases.items()},
                "moments": {side: moment[k].clone() for side, moment in self._moments.items()},
                "seen": self.seen,
                "next_refresh": self._next_refresh,
            }
            for k in range(len(self.layers))
        ]

    def load_layer_states(self, states: Sequence[dict[str, Any]]) -> None:
        for k, state in enumerate(states):
            self.squares[k].copy_(state["squares"])
            for side in self._bases:
                self._bases[side][k].copy_(state["bases"][side])
                self._moments[side][k].copy_(state["moments"][side])
            self.seen = state["seen"]
            self._next_refresh = state["next_refresh"]
