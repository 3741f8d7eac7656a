"""Converts a state of format 1, which held rotated stacks of layers, each with its bias as one more column.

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

OLD_BETAS = 0.9, 0.95  # the fixed decay rates of format 1's momentum and squares


def from_format_1(saved: dict[str, Any], tensors: Sequence[Tensor]) -> tuple[list[dict[str, Any]], State]:
    """Returns the parameter groups and the state that go on from a saved state of format 1."""
    engine = saved["engine"]
    search = engine["search"]
    added = {"given_lr": None if search else float(engine["lr"]), "betas": BETAS, "eps": None}
    groups = [group | added for group in saved["param_groups"]]
    moments: dict[Tensor, tuple[Tensor, Tensor]] = {}
    for stack in engine["stacks"]:
        moments.update(_moments(stack, tensors))
    norm = math.sqrt(sum(squares.sum().item() for _, squares in moments.values()))
    control = Control(steps=engine["steps"], usual_norm=norm, peak_norm=norm)
    if search and engine["steps"]:
        control.size = search["size"]
        control.peak_lr = 1.0
        if not search["searches_left"]:
            control.overshoots = float(engine["steps"])  # as settled as a run of that length can be
    divisor = norm or 1
    state = {}
    for tensor, (momentum, squares) in moments.items():
        entry = new_state(tensor, finds_size=bool(search)) | vars(control)
        local(entry["momentum"]).copy_(share_of(momentum, tensor) / divisor)
        entry["mean_square"] = squares.sum().item() / divisor**2
        entry["step"] = engine["steps"]
        if not layout_of(real_shape(tensor)):
            local(entry["squares"]).copy_(share_of(squares, tensor) / divisor**2)
        state[tensor] = entry
    return groups, state


def start_at(state: State, tensors: Sequence[Tensor], size: float) -> None:
    """Gives the tensors a new state with this step size, as a run of `minimize` from an earlier release needs."""
    for tensor in tensors:
        state[tensor] = new_state(tensor, finds_size=True) | vars(Control(size=size, last_lr=1.0, peak_lr=1.0))


def _moments(stack: dict[str, Any], tensors: Sequence[Tensor]) -> Iterator[tuple[Tensor, tuple[Tensor, Tensor]]]:
    """Yields each tensor of a stack, with the running means of its gradient and of its squared gradient."""
    beta1, beta2 = OLD_BETAS
    for layer, state in zip(stack["layers"], stack["states"], strict=True):
        seen = max(state["seen"], 1)
        momentum = rotated_back(state["momentum"], state["bases"])
        squares = state["squares"]
        for side, basis in state["bases"].items():
            squares = turned_squares(squares, basis.mT, side)
        both = torch.stack([momentum / (1 - beta1**seen), squares / (1 - beta2**seen)])
        shapes = [real_shape(tensors[number]) for number in layer]
        pieces = both.split([shape.numel() // len(squares) for shape in shapes], dim=2)
        for number, shape, piece in zip(layer, shapes, pieces, strict=True):
            yield tensors[number], (piece[0].reshape(shape), piece[1].reshape(shape))
