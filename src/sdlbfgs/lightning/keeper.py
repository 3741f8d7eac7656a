"""Keeps a user's module as it was across the calls of its loss that only we make: trials, snapshots and evaluations."""

import random
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np
import torch
from pytorch_lightning.utilities.seed import isolate_rng
from torch import Tensor, nn

from sdlbfgs.lightning.examples import Piece
from sdlbfgs.optim.core.side_effects import RandomState
from sdlbfgs.traces import Kept

# A step copies so many numbers of buffers and frozen parameters. Beyond that, it copies those that were seen to change.
MOST_NUMBERS = 2**25


class Moment:
    """The module's state at one moment, but for the weights that are trained."""

    def __init__(self, module: nn.Module, changing: set[Tensor]) -> None:
        self._changing = changing
        self._room = MOST_NUMBERS
        self._left_out: list[tuple[Tensor, tuple[int, int]]] = []
        self._generators = np.random.get_state(), random.getstate()  # an optimizer replays torch's itself
        self.restore = Kept([module], self._copy).restore

    def restore_generators(self) -> None:
        np.random.set_state(self._generators[0])
        random.setstate(self._generators[1])

    def note_changes(self) -> None:
        """Learns which of the tensors that were too large to copy have been written to since."""
        self._changing.update(tensor for tensor, mark in self._left_out if _mark(tensor) != mark)

    def _copy(self, tensor: Tensor) -> Tensor | None:
        if tensor.requires_grad or not _can_be_written(tensor):
            return None
        if tensor.numel() <= self._room:
            self._room -= tensor.numel()
        elif tensor not in self._changing:
            self._left_out.append((tensor, _mark(tensor)))
            return None
        return tensor.clone()


class Keeper:
    """Lets only the first call of a step leave its mark on a module."""

    def __init__(self, module: nn.Module) -> None:
        self._module = module
        self._changing: set[Tensor] = set()
        self._start: Moment | None = None  # of the present step

    def begin_step(self) -> None:
        self._start = None

    def before_first_call(self) -> None:
        self._start = self._start or self.moment()

    def moment(self) -> Moment:
        return Moment(self._module, self._changing)

    def rewind(self) -> None:
        """Lets a later call find the module as the first one did, so that it computes the same loss."""
        assert self._start
        self._start.note_changes()
        self._start.restore()
        self._start.restore_generators()

    @contextmanager
    def trial(self) -> Iterator[None]:
        """Surrounds a later call, which then leaves nothing behind."""
        assert self._start
        self._start.note_changes()
        present = self.moment()
        self.rewind()
        try:
            yield
        finally:
            present.restore()

    @contextmanager
    def apart(self) -> Iterator[None]:
        """Surrounds a snapshot or an evaluation, after which all is as it was, the random generators too."""
        room = MOST_NUMBERS
        large: list[tuple[Tensor, Tensor]] = []

        def copy(tensor: Tensor) -> Tensor | None:
            nonlocal room
            if not _can_be_written(tensor):
                return None
            if tensor.numel() <= room:
                room -= tensor.numel()
                return tensor.detach().clone()
            if not tensor.requires_grad:
                large.append((tensor, tensor.to("cpu", copy=True)))  # the device may have no room for a second model
            return None

        kept = Kept([self._module], copy)
        on_device = RandomState(next(self._module.parameters()).device)
        try:
            with isolate_rng(include_cuda=False):
                yield
        finally:
            on_device.restore()
            kept.restore()
            for tensor, values in large:
                if not torch.equal(tensor.cpu(), values):
                    self._changing.add(tensor)
                    tensor.data = values.to(tensor.device)

    def each_from_here(self, pieces: Iterable[Piece]) -> Iterator[Piece]:
        """Yields the pieces, and undoes what the loss of each has left, so that their order plays no part."""
        here = self.moment()
        for piece in pieces:
            yield piece
            here.restore()


def _mark(tensor: Tensor) -> tuple[int, int]:
    return tensor._version, tensor.data_ptr()


def _can_be_written(tensor: Tensor) -> bool:
    if nn.parameter.is_lazy(tensor) or tensor.layout != torch.strided:
        return False
    return tensor.is_leaf and not tensor.is_inference() and 0 not in tensor.stride()
