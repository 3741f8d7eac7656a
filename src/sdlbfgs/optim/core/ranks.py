"""Shares one loss among several processes, so that all of them take the same decisions."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.nn.parallel import DistributedDataParallel

from sdlbfgs.optim.core.errors import ClosureError, may_back_off
from sdlbfgs.optim.core.flat import Vector

PATIENCE = 10.0  # seconds that a rank whose closure raised waits for the others, beyond ten of its longest calls


@contextmanager
def groups_of_ddp_models() -> Iterator[list[Any]]:
    """Yields a list, which collects the process group of each `DistributedDataParallel` model that runs inside."""
    groups = []

    def note(module: torch.nn.Module, _: Any) -> None:
        if isinstance(module, DistributedDataParallel):
            groups.append(module.process_group)

    with register_module_forward_pre_hook(note):
        yield groups


class Ranks:
    """The processes that train one model together, and the means of their losses and gradients."""

    def __init__(self, group: Any, has_shards: bool = False) -> None:
        self.size = group.size()
        self.are_all = group is dist.group.WORLD
        self._group = group
        self._store = group.get_group_store()
        self._has_shards = has_shards  # then the gradients are the mean already
        self._longest_call = 0.0  # in seconds

    def measure(self, evaluate: Callable[[Vector], float], out: Vector) -> float:
        """Returns the ranks' mean loss, and writes their mean gradient. If `evaluate` raises on one, all raise."""
        began = time.monotonic()
        error = None
        try:
            loss = evaluate(out)
        except Exception as raised:
            if not may_back_off(raised):
                raise
            loss = 0.0
            error = raised
        self._longest_call = max(self._longest_call, time.monotonic() - began)
        calls = self._store.add(f"sdlbfgs/calls/{self._group.rank()}", 1)
        if error and not self._all_have_made(calls):
            raise ClosureError(
                "The closure raised on this rank, while another still waits for it inside the closure. "
                "Let the loss be NaN there instead, or raise on all ranks."
            ) from error
        totals = out.flat.new_tensor([loss / self.size, error is not None])
        dist.all_reduce(totals, group=self._group)
        mean, failures = totals.tolist()
        if failures:
            raise error or RuntimeError("The closure raised on another rank.")
        if not self._has_shards:  # without DDP the gradients differ, and with it they are their own mean
            dist.all_reduce(out.flat.div_(self.size), group=self._group)
        return mean

    def _all_have_made(self, calls: int) -> bool:
        """Waits a while for every rank to finish this many calls, and tells whether they did.

        It asks the store, since a collective call would meet DDP's own on a rank that is still in `backward`.
        """
        deadline = time.monotonic() + PATIENCE + 10 * self._longest_call
        while any(self._store.add(f"sdlbfgs/calls/{rank}", 0) < calls for rank in range(self.size)):
            if time.monotonic() > deadline:
                return False
            time.sleep(0.001)
        return True
