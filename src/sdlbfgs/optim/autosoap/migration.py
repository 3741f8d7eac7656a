"""State of format 1, which held rotated stacks of layers, each with its bias as one more column, beside `state`.

The step size, the count of steps and each weight's momentum and mean square carry over. The bases do not, since they
were of other matrices, and the first steps find them again.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from sdlbfgs.optim.autosoap.step import BETAS, new_state
from sdlbfgs.optim.autosoap.step_size import Control
from sdlbfgs.optim.autosoap.whitening import layout_of
from sdlbfgs.optim.core.flat import real_shape
from sdlbfgs.optim.core.saving import State
from sdlbfgs.optim.core.shards import local, share_of
from sdlbfgs.optim.curvature.eigenbasis import rotated_back, turned_squares

MOMENTUM, MEMORY = 0.9, 0.95  # of format 1


def from_format_1(saved: dict[str, Any], tensors: Sequence[Tensor]) -> tuple[list[dict[str, Any]], State]:
    engine, search = saved["engine"], saved["engine"]["search"]
    added = {"given_lr": None if search else float(engine["lr"]), "betas": BETAS, "eps": None}
    groups = [group | added for group in saved["param_groups"]]
    found = {tensors[number]: pair for stack in engine["stacks"] for number, pair in _moments(stack, tensors)}
    norm = math.sqrt(sum(squares.sum().item() for _, squares in found.values()))
    control = Control(steps=engine["steps"], usual_norm=norm, peak_norm=norm)
    if search and engine["steps"]:
        control.size, control.peak_lr = search["size"], 1.0
        if not search["searches_left"]:
            control.overshoots = float(engine["steps"])  # as settled as a run of that length can be
    state = {}
    for tensor, (momentum, squares) in found.items():
        state[tensor] = own = new_state(tensor, finds_size=bool(search)) | vars(control)
        local(own["momentum"]).copy_(share_of(momentum, tensor) / (norm or 1))
        own["mean_square"] = squares.sum().item() / (norm or 1) ** 2
        own["step"] = engine["steps"]
        if not layout_of(real_shape(tensor)):
            local(own["squares"]).copy_(share_of(squares, tensor) / (norm or 1) ** 2)
    return groups, state


def start_at(state: State, tensors: Sequence[Tensor], size: float) -> None:
    """Gives the tensors a new state with this step size, as a run of `minimize` from an earlier release needs."""
    for tensor in tensors:
        state[tensor] = new_state(tensor, finds_size=True) | vars(Control(size=size, last_lr=1.0, peak_lr=1.0))


def _moments(stack: dict[str, Any], tensors: Sequence[Tensor]) -> Iterator[tuple[int, tuple[Tensor, Tensor]]]:
    """Each tensor's number, with the means of its gradient and of its square."""
    for layer, state in zip(stack["layers"], stack["states"], strict=True):
        seen = max(state["seen"], 1)
        momentum, squares = rotated_back(state["momentum"], state["bases"]), state["squares"]
        for side, basis in state["bases"].items():
            squares = turned_squares(squares, basis.mT, side)
        both = torch.stack([momentum / (1 - MOMENTUM**seen), squares / (1 - MEMORY**seen)])
        shapes = [real_shape(tensors[number]) for number in layer]
        pieces = both.split([shape.numel() // len(squares) for shape in shapes], dim=2)
        for number, shape, piece in zip(layer, shapes, pieces, strict=True):
            yield number, (piece[0].reshape(shape), piece[1].reshape(shape))
