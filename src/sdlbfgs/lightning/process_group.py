"""The processes of one run. Each holds all the data and the whole optimizer, and computes a share of each gradient."""

import atexit
import gc
import math
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import torch
from torch import Tensor


@dataclass(frozen=True)
class ProcessGroup:
    """This process's place among the ranks, and the few collective calls that they need."""

    rank: int = 0
    size: int = 1

    def spans(self, count: int, longest: int) -> list[slice]:
        """Returns this process's share of `count` examples, in pieces of at most `longest`. There may be none.

        The pieces are of nearly equal lengths, since BatchNorm cannot take a last piece of one example.
        """
        start = count * self.rank // self.size
        stop = count * (self.rank + 1) // self.size
        if start == stop:
            return []
        pieces = math.ceil((stop - start) / longest)
        ends = [start + (stop - start) * k // pieces for k in range(pieces + 1)]
        return [slice(*pair) for pair in pairwise(ends)]

    def add_up(self, tensor: Tensor) -> Tensor:
        """Replaces the tensor's values by their sums over the ranks, and returns it."""
        if self.size > 1:
            torch.distributed.all_reduce(tensor)
        return tensor

    def on_any(self, flags: list[bool], device: torch.device) -> list[bool]:
        """Tells of each flag whether it is set on any rank."""
        if self.size == 1:
            return flags
        counts = self.add_up(torch.tensor(flags, dtype=torch.int32, device=device))
        return [bool(count) for count in counts.tolist()]

    def take_first(self, tensor: Tensor) -> None:
        """Gives the tensor the values that it has on the first rank."""
        if self.size > 1:
            torch.distributed.broadcast(tensor, src=0)

    def gather(self, value: object) -> list:
        """Returns every rank's value, in the order of the ranks."""
        values = [value] * self.size
        if self.size > 1:
            torch.distributed.all_gather_object(values, value)
        return values


@cache
def leave_group_at_exit() -> None:
    """Ends gloo's threads before the interpreter ends, since one that frees a tensor after that aborts the process."""

    @atexit.register
    def leave() -> None:
        gc.collect()  # the threads live as long as any wrapper of DDP does
        if torch.distributed.is_initialized():
            torch.distributed.destroy_process_group()
