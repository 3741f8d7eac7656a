"""The processes of one run. Each holds all the data and the whole optimizer, and computes a share of each gradient."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Team:
    rank: int = 0
    size: int = 1

    def share(self, count: int) -> tuple[int, int]:
        """Where this process's part of `count` examples starts and stops. Parts may be unequal, or empty."""
        return count * self.rank // self.size, count * (self.rank + 1) // self.size

    def add_up(self, tensor: Tensor) -> Tensor:
        if self.size > 1:
            torch.distributed.all_reduce(tensor)
        return tensor

    def take_first(self, tensor: Tensor) -> None:
        if self.size > 1:
            torch.distributed.broadcast(tensor, src=0)

    def gather(self, value: object) -> list:
        values = [value] * self.size
        if self.size > 1:
            torch.distributed.all_gather_object(values, value)
        return values
