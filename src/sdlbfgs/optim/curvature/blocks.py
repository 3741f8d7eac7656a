"""The mean squared gradient in the eigenbasis of each layer's Kronecker factors, for the matrix of `kronecker.py`.

A layer's gradient is a matrix G, with the bias as one more column. The eigenvectors of the running means of G G' and
G'G give it a basis, in which V is the running mean of the squared gradient. Layers of one shape are stacked, so that
each operation serves them all.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from sdlbfgs.optim.core.scalars import clamped
from sdlbfgs.optim.curvature import eigenbasis

LONGEST_SIDE = 1024  # a longer side keeps the identity as its basis, which bounds a layer's memory and cost
MEMORY = 0.99  # of V and the factors, per gradient
LEAST_INTERVAL = 10  # gradients between two eigendecompositions
INTERVAL_SHARES = 0.1, 0.4  # of the longer side, if that is more: at first, and once the bases have settled
SETTLES_FROM = 512  # the side from which bases are refreshed less often as they settle
SETTLING = 0.125  # between those, the interval is this share of the gradients so far

Layer = list[int]  # the numbers of a weight tensor and of its bias
Shape = tuple[int, int]


def layers_of(shapes: Sequence[torch.Size]) -> dict[Shape, list[Layer]]:
    """Sorts tensors into layers, by shape. A convolution's row is one output channel's kernel."""
    found: list[tuple[Layer, Shape]] = []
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
    return {shape: [layer for layer, own in found if own == shape] for _, shape in found}


class Blocks:
    """A stack of layers of one shape. "Rotated" matrices are in their bases."""

    def __init__(self, layers: list[Layer], shape: Shape, like: Tensor) -> None:
        self.layers = layers
        self.matrices = like.new_zeros(len(layers), *shape)  # where gradients come in, and directions go out
        self.squares = torch.zeros_like(self.matrices)  # rotated
        sides = [side for side in (0, 1) if 1 < shape[side] <= LONGEST_SIDE]
        self._moments = {side: like.new_zeros(len(layers), shape[side], shape[side]) for side in sides}  # rotated
        self._bases = {side: like.new_ones(len(layers), shape[side]).diag_embed() for side in sides}
        longest = max((shape[side] for side in sides), default=0)
        first, settled = (share * longest for share in INTERVAL_SHARES)
        self._intervals = first, settled if longest >= SETTLES_FROM else first
        self.seen, self._next_refresh = 0, 1

    def views(self, shapes: Sequence[torch.Size]) -> Iterator[tuple[int, Tensor]]:
        """Each tensor's number, and its place in `matrices`."""
        for layer, matrix in zip(self.layers, self.matrices, strict=True):
            widths = [shapes[part].numel() // len(matrix) for part in layer]
            for part, piece in zip(layer, matrix.split(widths, dim=1), strict=True):
                yield part, piece.view(shapes[part])

    def rotated(self) -> Tensor:
        return eigenbasis.rotated(self.matrices, self._bases) if self._bases else self.matrices.clone()

    def rotate_back(self, rotated: Tensor) -> None:
        self.matrices.copy_(eigenbasis.rotated_back(rotated, self._bases))

    def observe(self, rotated: Tensor) -> None:
        self.seen += 1
        self.squares.mul_(MEMORY).addcmul_(rotated, rotated, value=1 - MEMORY)
        # The more seldom the bases are refreshed, the fewer of the gradients they need.
        if self.seen > 2 * LEAST_INTERVAL and self.seen % (2 if self._interval() < 4 * LEAST_INTERVAL else 4):
            return
        tiny = torch.finfo(rotated.dtype).tiny
        for side, moment in self._moments.items():
            # Whitening the other side first keeps its few largest directions from deciding this side's basis.
            other = self.squares.mean(dim=1 + side, keepdim=True)
            whitened = rotated * other.div_(other.mean(dim=(1, 2), keepdim=True).add_(tiny)).add_(1e-3).rsqrt_()
            rows = whitened.mT if side else whitened
            moment.baddbmm_(rows, rows.mT, beta=MEMORY**2)

    def refresh_if_due(self) -> None:
        if self.seen < self._next_refresh:
            return
        self._next_refresh = self.seen + min(self.seen, self._interval())
        for side, moment in self._moments.items():
            if (found := eigenbasis.eigendecomposition(moment)) is None:
                continue
            values, turn = found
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
            self.seen, self._next_refresh = state["seen"], state["next_refresh"]
