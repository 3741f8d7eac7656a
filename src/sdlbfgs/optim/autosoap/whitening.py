"""The direction of a weight matrix, from its momentum U, turned so that its short side comes first:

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

BOTH_SIDES_UP_TO = 128
LARGEST_BLOCK = 512
VOCABULARY = 30_000  # a side this long is a table's, whose gradient costs next to nothing, so it is not whitened
REFRESH_INTERVAL = 10  # steps between two eigendecompositions; the factors are updated twice in each
FLOOR = 1e-8  # added to V, as a share of its mean, so that rounding errors are not blown up
SHORTEST_COLUMN = 0.3  # a column with a smaller root mean square, as of a token that is seldom seen, stays short
STACK_SIZE = 2**18  # numbers, up to which matrices of one shape are handled together
UNUSED_ROW = 1e-3  # of the mean row's momentum; below it a row's step fades, as of an embedding that is no longer seen


class Layout(NamedTuple):
    is_transposed: bool
    short: int
    long: int
    blocks: int

    @property
    def block(self) -> int:
        return math.ceil(self.short / self.blocks)

    @property
    def sides(self) -> dict[int, int]:
        """Those with a basis, and their lengths."""
        return {0: self.block, 1: self.long} if self.long <= BOTH_SIDES_UP_TO else {0: self.block}

    @property
    def state_shapes(self) -> dict[str, tuple[int, ...]]:
        pairs = {f"{name}{side}": (n, n) for side, n in self.sides.items() for name in ("factor", "basis")}
        return {key: (self.blocks, *shape) for key, shape in {"squares": (self.block, self.long), **pairs}.items()}

    @property
    def numbers(self) -> int:
        return sum(map(math.prod, self.state_shapes.values()))


@cache
def layout_of(shape: torch.Size) -> Layout | None:
    """Returns how a tensor is whitened, or None if it is not. A convolution has one row for each output channel."""
    lengths = [length for length in shape if length != 1]
    if len(lengths) < 2 or not shape.numel():
        return None
    rows, columns = lengths[0], shape.numel() // lengths[0]
    short, long = sorted((rows, columns))
    if max(lengths) >= VOCABULARY:
        return None
    return Layout(rows > columns, short, long, math.ceil(short / LARGEST_BLOCK))


def new_state(layout: Layout, like: Tensor) -> dict[str, Tensor]:
    state = {key: like.new_zeros(shape) for key, shape in layout.state_shapes.items()}
    for side in layout.sides:
        state[f"basis{side}"].diagonal(dim1=1, dim2=2).fill_(1)
    return state


class Job(NamedTuple):
    """One matrix to whiten."""

    update: Tensor  # the momentum, which the direction replaces
    state: dict[str, Any]
    weight: float  # of this step in L and V
    eps: float
    length: float  # a factor on the direction


def whiten_(jobs: Sequence[Job]) -> None:
    """Replaces each momentum by its direction, whose root mean square is at most the job's length."""
    for stack in stacks([job.update for job in jobs], [(job.state["step"], job.weight, job.eps) for job in jobs]):
        _whiten_stack_([jobs[k] for k in stack])


def stacks(tensors: Sequence[Tensor], keys: Sequence[Hashable] = ()) -> Iterator[list[int]]:
    """Yields the numbers of tensors that one operation can serve together, since they and their keys are alike."""
    alike = defaultdict(list)
    for k, tensor in enumerate(tensors):
        alike[tensor.shape, tensor.dtype, tensor.device, keys and keys[k]].append(k)
    for (shape, _, device, _), same in alike.items():
        most = STACK_SIZE if device.type == "cpu" else STACK_SIZE * 64  # a launch costs more there than a copy
        count = max(most // max(shape.numel(), 1), 1)
        yield from (same[start : start + count] for start in range(0, len(same), count))


def _whiten_stack_(jobs: Sequence[Job]) -> None:
    first = jobs[0]
    layout = layout_of(first.update.shape)
    assert layout
    rows = layout.long if layout.is_transposed else layout.short
    updates = [job.update.view(1, rows, -1) for job in jobs]
    state = {key: _joined([job.state[key] for job in jobs]) for key in layout.state_shapes}
    matrices = _joined(updates)
    norms = torch.linalg.vector_norm(matrices, dim=2, keepdim=True)
    is_used = norms.div_(UNUSED_ROW * norms.mean(dim=1, keepdim=True)).nan_to_num_().clamp_(max=1)
    row_factors = is_used.mul_(matrices.new_tensor([job.length for job in jobs]).view(-1, 1, 1))
    directions = _directions(matrices.mT if layout.is_transposed else matrices, state, layout, first)
    torch.mul(directions.mT if layout.is_transposed else directions, row_factors, out=matrices)
    if len(jobs) > 1:
        torch._foreach_copy_(updates, matrices.split(1))
        for key, joined in state.items():
            torch._foreach_copy_([job.state[key] for job in jobs], joined.split(layout.blocks))


def _joined(tensors: list[Tensor]) -> Tensor:
    return torch.cat(tensors) if len(tensors) > 1 else tensors[0]


def _directions(matrices: Tensor, state: dict[str, Tensor], layout: Layout, job: Job) -> Tensor:
    if padding := layout.blocks * layout.block - layout.short:
        matrices = torch.nn.functional.pad(matrices, (0, 0, 0, padding))
    blocks, squares = matrices.reshape(-1, layout.block, layout.long), state["squares"]
    bases, step = {side: state[f"basis{side}"] for side in layout.sides}, job.state["step"]
    for side, basis in bases.items():
        rows, factor = blocks.mT if side else blocks, state[f"factor{side}"]
        if step <= REFRESH_INTERVAL or 2 * step % REFRESH_INTERVAL == 0:
            factor.baddbmm_(rows, rows.mT, beta=1 - job.weight)
        if (step in (1, 2, 4) or step % REFRESH_INTERVAL == 0) and (found := eigendecomposition(factor)):
            squares.copy_(turned_squares(squares, basis.mT @ found[1], side))
            basis.copy_(found[1])
    coordinates = rotated(blocks, bases)
    squares.mul_(1 - job.weight).addcmul_(coordinates, coordinates, value=job.weight)
    floor = squares.mean(dim=(1, 2), keepdim=True).mul_(FLOOR).add_(job.eps**2)
    coordinates.mul_(torch.add(squares, floor).rsqrt_())
    directions = rotated_back(coordinates, bases).view(len(matrices), -1, layout.long)[:, : layout.short]
    lengths = (directions * directions).mean(dim=1, keepdim=True).sqrt_()  # twice as fast as `square`
    return directions.div_(lengths.clamp_(min=SHORTEST_COLUMN))
