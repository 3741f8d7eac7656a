"""One loss over several processes, so that all of them take the same decisions."""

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
    """Yields the process groups of the `DistributedDataParallel` models that have run so far."""
    groups = []

    def note(module: torch.nn.Module, _: Any) -> None:
        if isinstance(module, DistributedDataParallel):
            groups.append(module.process_group)

    with register_module_forward_pre_hook(note):
        yield groups


def on_any_rank(holds: bool, group: Any, device: torch.device) -> bool:
    if group is None:
        return holds
    dist.all_reduce(count := torch.tensor(float(holds), device=device), group=group)
    return bool(count)


class Ranks:
    """The processes that train one model together, and the means of their losses and gradients."""

    def __init__(self, group: Any, has_shards: bool = False) -> None:
        self._has_shards = has_shards  # whose gradients are the mean already
        self._group, self._store = group, group.get_group_store()
        self.size, self.are_all = group.size(), group is dist.group.WORLD
        self._longest_call = 0.0

    def measure(self, evaluate: Callable[[Vector], float], out: Vector) -> float:
        """The mean of the ranks' losses and gradients. If the closure raises on one rank, this does on all."""
        began, error = time.monotonic(), None
        try:
            loss = evaluate(out)
        except Exception as raised:
            if not may_back_off(raised):
                raise
            loss, error = 0.0, raised
        self._longest_call = max(self._longest_call, time.monotonic() - began)
        calls = self._store.add(f"sdlbfgs/calls/{self._group.rank()}", 1)
        if error and not self._all_have_made(calls):
            raise ClosureError(
                "The closure raised on this rank, while another still waits for it inside the closure. "
                "Let the loss be NaN there instead, or raise on all ranks."
            ) from error
        totals = out.flat.new_tensor([loss / self._group.size(), error is not None])
        dist.all_reduce(totals, group=self._group)
        mean, failures = totals.tolist()
        if failures:
            raise error or RuntimeError("The closure raised on another rank.")
        if not self._has_shards:  # without DDP the gradients differ, and with it they are their own mean
            dist.all_reduce(out.flat.div_(self._group.size()), group=self._group)
        return mean

    def _all_have_made(self, calls: int) -> bool:
        """Asks the store, since a collective call would meet DDP's own on a rank that is still in `backward`."""
        deadline = time.monotonic() + PATIENCE + 10 * self._longest_call
        while any(self._store.add(f"sdlbfgs/calls/{rank}", 0) < calls for rank in range(self._group.size())):
            if time.monotonic() > deadline:
                return False
            time.sleep(0.001)
        return True
