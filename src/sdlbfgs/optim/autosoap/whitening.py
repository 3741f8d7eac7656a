"""Computes the direction of a weight matrix from its momentum U, which is turned so that its short side comes first:

    L <- mean of U U'       Q = eigenvectors of L       V <- mean of (Q'U)^2       direction = Q (Q'U / sqrt(V))

Then all columns get the same length. A small matrix has a basis on its long side too. A wide one has a basis for each
block of its rows, which bounds the work for each weight.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sdlbfgs.optim.curvature.eigenbasis import eigendecomposition, rotated, rotated_back, turned_squares

BOTH_SIDES_UP_TO = 128  # a long side of at most this length gets a basis too
LARGEST_BLOCK = 512  # a longer short side is cut into blocks
VOCABULARY = 30_000  # a side this long is a table's, whose gradient costs next to nothing, so it is not whitened
REFRESH_INTERVAL = 10  # steps between two eigendecompositions; the factors are updated twice in each
EARLY_REFRESHES = 1, 2, 4  # steps that have an eigendecomposition too, since the first factors change fast
FLOOR = 1e-8  # added to V, as a share of its mean, so that rounding errors are not blown up
SHORTEST_COLUMN = 0.3  # a column with a smaller root mean square, as of a token that is seldom seen, stays short
STACK_SIZE = 2**18  # matrices of one shape are handled together, up to so many numbers
ACCELERATOR_STACK_SIZE = 64 * STACK_SIZE  # a launch costs more there than a copy
UNUSED_ROW = 1e-3  # below this share of the mean row's momentum, a row's step fades, as of a token no longer seen


class Layout(NamedTuple):
    """The way in which a tensor is seen as a matrix, with its short side first and cut into blocks of rows."""

    is_transposed: bool
    short: int
    long: int
    blocks: int

    @property
    def block_rows(self) -> int:
        return math.ceil(self.short / self.blocks)

    @property
    def sides(self) -> dict[int, int]:
        """The length of each side that has a basis, by the side's number."""
        return {0: self.block_rows, 1: self.long} if self.long <= BOTH_SIDES_UP_TO else {0: self.block_rows}

    @property
    def state_shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each tensor that whitening keeps, by its key in the state."""
        shapes: dict[str, tuple[int, ...]] = {"squares": (self.blocks, self.block_rows, self.long)}
        for side, length in self.sides.items():
            shapes[f"factor{side}"] = shapes[f"basis{side}"] = self.blocks, length, length
        return shapes

    @property
    def state_size(self) -> int:
        return sum(map(math.prod, self.state_shapes.values()))


@cache
def layout_of(shape: torch.Size) -> Layout | None:
    """Returns how a tensor is whitened, or None if it is not. A convolution has one row for each output channel."""
    lengths = [length for length in shape if length != 1]
    if len(lengths) < 2 or not shape.numel() or max(lengths) >= VOCABULARY:
        return None
    rows = lengths[0]
    columns = shape.numel() // rows
    short, long = sorted((rows, columns))
    return Layout(rows > columns, short, long, math.ceil(short / LARGEST_BLOCK))


def new_state(layout: Layout, like: Tensor) -> dict[str, Tensor]:
    """Creates a matrix's squares and factors at zero, and its bases as the identity."""
    state = {key: like.new_zeros(shape) for key, shape in layout.state_shapes.items()}
    for side in layout.sides:
        state[f"basis{side}"].diagonal(dim1=1, dim2=2).fill_(1)
    return state


class MatrixTask(NamedTuple):
    """One matrix to whiten, with the settings of this step."""

    update: Tensor  # the momentum, which the direction replaces
    state: dict[str, Any]
    newest_weight: float  # this step's weight in the running means L and V
    eps: float
    length: float  # a factor on the direction


def whiten_(tasks: Sequence[MatrixTask]) -> None:
    """Replaces each momentum by its direction, whose root mean square is at most the task's length."""
    settings = [(task.state["step"], task.newest_weight, task.eps) for task in tasks]
    for stack in stacks([task.update for task in tasks], settings):
        _whiten_stack_([tasks[k] for k in stack])


def stacks(tensors: Sequence[Tensor], keys: Sequence[Hashable] = ()) -> Iterator[list[int]]:
    """Yields the numbers of tensors that one operation can serve together, since they and their keys are alike."""
    alike = defaultdict(list)
    for k, tensor in enumerate(tensors):
        key = keys[k] if keys else None
        alike[tensor.shape, tensor.dtype, tensor.device, key].append(k)
    for (shape, _, device, _), same in alike.items():
        most = STACK_SIZE if device.type == "cpu" else ACCELERATOR_STACK_SIZE
        count = max(most // max(shape.numel(), 1), 1)
        yield from (same[start : start + count] for start in range(0, len(same), count))


def _whiten_stack_(tasks: Sequence[MatrixTask]) -> None:
    """Whitens matrices of one shape and with the same settings, as one stack."""
    first = tasks[0]
    layout = layout_of(first.update.shape)
    assert layout
    rows = layout.long if layout.is_transposed else layout.short
    updates = [task.update.view(1, rows, -1) for task in tasks]
    state = {key: _joined([task.state[key] for task in tasks]) for key in layout.state_shapes}
    matrices = _joined(updates)
    norms = torch.linalg.vector_norm(matrices, dim=2, keepdim=True)
    usage = norms.div_(UNUSED_ROW * norms.mean(dim=1, keepdim=True)).nan_to_num_().clamp_(max=1)  # 1 for a row in use
    lengths = matrices.new_tensor([task.length for task in tasks])
    row_factors = usage.mul_(lengths.view(-1, 1, 1))
    directions = _directions(matrices.mT if layout.is_transposed else matrices, state, layout, first)
    torch.mul(directions.mT if layout.is_transposed else directions, row_factors, out=matrices)
    if len(tasks) > 1:  # the stack is a copy
        torch._foreach_copy_(updates, matrices.split(1))
        for key, joined in state.items():
            torch._foreach_copy_([task.state[key] for task in tasks], joined.split(layout.blocks))


def _joined(tensors: list[Tensor]) -> Tensor:
    return torch.cat(tensors) if len(tensors) > 1 else tensors[0]


def _directions(matrices: Tensor, state: dict[str, Tensor], layout: Layout, task: MatrixTask) -> Tensor:
    """Advances the state by a stack of momenta, with their short side first, and returns their directions."""
    if padding := layout.blocks * layout.block_rows - layout.short:
        matrices = torch.nn.functional.pad(matrices, (0, 0, 0, padding))
    blocks = matrices.reshape(-1, layout.block_rows, layout.long)
    bases = {side: state[f"basis{side}"] for side in layout.sides}
    _update_bases_(bases, blocks, state, task)
    coordinates = rotated(blocks, bases)
    squares = state["squares"]
    squares.mul_(1 - task.newest_weight).addcmul_(coordinates, coordinates, value=task.newest_weight)
    floor = squares.mean(dim=(1, 2), keepdim=True).mul_(FLOOR).add_(task.eps**2)
    coordinates.mul_(torch.add(squares, floor).rsqrt_())
    padded = rotated_back(coordinates, bases).view(len(matrices), -1, layout.long)
    directions = padded[:, : layout.short]
    lengths = (directions * directions).mean(dim=1, keepdim=True).sqrt_()  # twice as fast as `square`
    return directions.div_(lengths.clamp_(min=SHORTEST_COLUMN))


def _update_bases_(bases: dict[int, Tensor], blocks: Tensor, state: dict[str, Tensor], task: MatrixTask) -> None:
    """Adds the blocks to the factors, and renews the bases from those, each in the steps in which that is due."""
    step = task.state["step"]
    updates_factors = step <= REFRESH_INTERVAL or 2 * step % REFRESH_INTERVAL == 0
    refreshes = step in EARLY_REFRESHES or step % REFRESH_INTERVAL == 0
    for side, basis in bases.items():
        factor = state[f"factor{side}"]
        if updates_factors:
            rows = blocks.mT if side else blocks
            factor.baddbmm_(rows, rows.mT, beta=1 - task.newest_weight)
        if refreshes and (decomposition := eigendecomposition(factor)):
            _, new_basis = decomposition
            state["squares"].copy_(turned_squares(state["squares"], basis.mT @ new_basis, side))
            basis.copy_(new_basis)
