"""Batches of indices: without replacement, shuffled anew each pass, and resumable from one number."""

import numpy as np
import torch
from torch import Tensor


class BatchSampler:
    """Every batch is full. The examples that a pass leaves over, fewer than a batch, wait for the next shuffle."""

    def __init__(self, size: int, batch_size: int, seed: tuple[int, ...]) -> None:
        self.batch_size = min(batch_size, size)
        self.batches_per_pass = size // self.batch_size
        self._size, self._seed = size, seed
        self._shuffled_pass = -1
        self._order = torch.empty(0)

    def batch(self, number: int) -> tuple[int, Tensor]:
        """Returns the pass in which the batch falls, and its indices. Both count from 0."""
        current_pass, position = divmod(number, self.batches_per_pass)
        if current_pass != self._shuffled_pass:
            self._order = torch.from_numpy(np.random.default_rng([*self._seed, current_pass]).permutation(self._size))
            self._shuffled_pass = current_pass
        return current_pass, self._order[position * self.batch_size : (position + 1) * self.batch_size]
