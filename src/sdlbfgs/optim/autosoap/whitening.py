"""Computes the direction of a weight matrix from its momentum U, which is turned so that its short side comes first:

    L <- mean of U U'       Q = eigenvectors of L       V <- mean of (Q'U)^2       direction = Q (Q'U / sqrt(V))

A small matrix has a basis on its long side too. A wide one has a basis for each block of its rows, which bounds the
work for each weight, and `flattening.py` finishes its whitening. Then all columns get the same length.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sdlbfgs.optim.autosoap.flattening import fast_dtype, flattened
from sdlbfgs.optim.core.onednn import product
from sdlbfgs.optim.curvature.eigenbasis import eigendecomposition, rotated, rotated_back, turned_basis, turned_squares

BOTH_SIDES_UP_TO = 128  # a long side of at most this length gets a basis too
LARGEST_BLOCK = 512  # a longer short side is cut into blocks
VOCABULARY = 30_000  # a side this long is a table's, whose gradient costs next to nothing, so it is not whitened
FLATTENED_FROM = 32  # the least short side of a matrix that is flattened, if its long side has no basis
TURN_INTERVAL = 5  # steps between two updates of the factors and the bases, after the first two such spans
EXACT_STEPS = 1, 2, 4  # which find the eigenvectors themselves, since the first factors change fast
FLOOR = 1e-8  # added to V, as a share of its mean, so that rounding errors are not blown up
SHORTEST_COLUMN = 0.3  # a column with a smaller root mean square, as of a token that is seldom seen, stays short
STACK_SIZE = 2**18  # matrices of one shape are handled together, up to so many numbers
ACCELERATOR_STACK_SIZE = 64 * STACK_SIZE  # a launch costs more there than a copy
RARE_ROW = 0.5  # below this share of the mean row's momentum, a row's step shrinks with it, as of a rare token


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
    def is_wide(self) -> bool:
        return self.long > BOTH_SIDES_UP_TO and self.short >= FLATTENED_FROM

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


def as_matrix(tensor: Tensor) -> Tensor:
    """Returns a tensor that is whitened as a matrix, with its own first side first."""
    layout = layout_of(tensor.shape)
    assert layout
    return tensor.reshape(layout.long if layout.is_transposed else layout.short, -1)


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
    is_pretrained: bool


def whiten_(tasks: Sequence[MatrixTask]) -> None:
    """Replaces each momentum by its direction, whose root mean square is at most the task's length."""
    settings = [(task.state["step"], task.newest_weight, task.eps, task.is_pretrained) for task in tasks]
    for stack in stacks([task.update for task in tasks], settings):
        _whiten_stack_([tasks[k] for k in stack])


def stacks(tensors: Sequence[Tensor], keys: Sequence[Hashable] = (), most: int | None = None) -> Iterator[list[int]]:
    """Yields the numbers of tensors that one operation can serve together, since they and their keys are alike."""
    alike = defaultdict(list)
    for k, tensor in enumerate(tensors):
        key = keys[k] if keys else None
        alike[tensor.shape, tensor.dtype, tensor.device, key].append(k)
    for (shape, _, device, _), same in alike.items():
        size = most or (STACK_SIZE if device.type == "cpu" else ACCELERATOR_STACK_SIZE)
        count = max(size // max(shape.numel(), 1), 1)
        yield from (same[start : start + count] for start in range(0, len(same), count))


def _whiten_stack_(tasks: Sequence[MatrixTask]) -> None:
    """Whitens matrices of one shape and with the same settings, as one stack."""
    first = tasks[0]
    layout = layout_of(first.update.shape)
    assert layout
    updates = [as_matrix(task.update).unsqueeze(0) for task in tasks]
    state = {key: _stacked([task.state for task in tasks], key) for key in layout.state_shapes}
    matrices = torch.cat(updates) if len(tasks) > 1 else updates[0]
    norms = torch.linalg.vector_norm(matrices, dim=2, keepdim=True)
    usage = norms.div_(RARE_ROW * norms.mean(dim=1, keepdim=True)).nan_to_num_().clamp_(max=1)  # 1 for a row in use
    lengths = torch.tensor([task.length for task in tasks], dtype=matrices.dtype, device="cpu")
    row_factors = usage.mul_(lengths.to(matrices.device, non_blocking=True).view(-1, 1, 1))
    directions = _directions(matrices.mT if layout.is_transposed else matrices, state, layout, first)
    torch.mul(directions.mT if layout.is_transposed else directions, row_factors, out=matrices)
    if len(tasks) > 1:
        torch._foreach_copy_(updates, matrices.split(1))


def _stacked(states: list[dict[str, Any]], key: str) -> Tensor:
    """Returns the stack in which these states have their tensors. They are moved into one if they do not lie there."""
    tensors = [state[key] for state in states]
    if len(tensors) == 1:
        return tensors[0]
    stack = tensors[0]._base
    size = tensors[0].numel()
    lie_there = all(each._base is stack and each.storage_offset() == k * size for k, each in enumerate(tensors))
    if stack is None or stack.numel() != size * len(tensors) or not lie_there:
        stack = torch.cat(tensors)
        for state, view in zip(states, stack.chunk(len(states)), strict=True):
            state[key] = view
    return stack


def _directions(matrices: Tensor, state: dict[str, Tensor], layout: Layout, task: MatrixTask) -> Tensor:
    """Advances the state by a stack of momenta, with their short side first, and returns their directions."""
    if padding := layout.blocks * layout.block_rows - layout.short:
        matrices = torch.nn.functional.pad(matrices, (0, 0, 0, padding))
    blocks = matrices.reshape(-1, layout.block_rows, layout.long)
    fast = fast_dtype(blocks) if layout.is_wide else blocks.dtype
    _update_bases_(blocks, state, layout, task, fast)
    bases = {side: state[f"basis{side}"].to(fast) for side in layout.sides}
    coordinates = rotated(blocks.to(fast), bases).to(blocks.dtype)
    squares = state["squares"]
    squares.mul_(1 - task.newest_weight).addcmul_(coordinates, coordinates, value=task.newest_weight)
    floor = squares.mean(dim=(1, 2), keepdim=True).mul_(FLOOR).add_(task.eps**2)
    coordinates.mul_(torch.add(squares, floor).rsqrt_())
    padded = rotated_back(coordinates.to(fast), bases).view(len(matrices), -1, layout.long)
    directions = padded[:, : layout.short]
    usual_length = 1.0
    if layout.is_wide and not task.is_pretrained:
        directions = flattened(directions)
        usual_length = 1 / math.sqrt(layout.long)
    lengths = (directions * directions).mean(dim=1, keepdim=True).sqrt_()  # twice as fast as `square`
    return directions.div_(lengths.clamp_(min=SHORTEST_COLUMN * usual_length))


def _update_bases_(
    blocks: Tensor, state: dict[str, Tensor], layout: Layout, task: MatrixTask, fast: torch.dtype
) -> None:
    """Adds the blocks to the factors, and turns the bases towards their eigenvectors, each when that is due."""
    step = task.state["step"]
    is_due = step % TURN_INTERVAL == 0
    if not is_due and step > 2 * TURN_INTERVAL:
        return
    for side in layout.sides:
        factor, basis, squares = state[f"factor{side}"], state[f"basis{side}"], state["squares"]
        rows = blocks.mT if side else blocks
        factor.mul_(1 - task.newest_weight).add_(product(rows, rows.mT))
        if step in EXACT_STEPS and (decomposition := eigendecomposition(factor)):
            _, new_basis = decomposition
        elif is_due:
            new_basis = turned_basis(factor, basis)
            if not layout.is_wide:  # nothing flattens what its basis misses
                new_basis = turned_basis(factor, new_basis)
        else:
            continue
        squares.copy_(turned_squares(squares.to(fast), product(basis.mT.to(fast), new_basis.to(fast)), side))
        basis.copy_(new_basis)
