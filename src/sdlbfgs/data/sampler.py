"""Chooses each batch's examples: without replacement, shuffled anew each pass, and resumable from one number."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

FIXED_DRAW = -1  # the one augmentation that evaluations and full-batch methods see


class Request(NamedTuple):
    """The examples of one batch that is to be read, and the weight of its mean loss in the objective."""

    indices: Tensor | slice  # a slice has a start, a stop within the examples, and no step
    draw: int  # examples that are random, as by augmentation, are the same within one draw
    weight: float = 1.0

    @property
    def size(self) -> int:
        return self.indices.stop - self.indices.start if isinstance(self.indices, slice) else self.indices.shape[0]

    @property
    def seed(self) -> int:
        """The seed for what a model draws at random on this batch, outside torch."""
        first = self.indices.start if isinstance(self.indices, slice) else int(self.indices[0])
        return hash((self.draw, first))


class BatchSampler:
    """Gives full batches of indices. The examples that a pass leaves over wait for the next shuffle."""

    def __init__(self, size: int, batch_size: int, seed: tuple[int, ...]) -> None:
        self.batch_size = min(batch_size, size)
        self.batches_per_pass = size // self.batch_size
        self._size = size
        self._seed = seed
        self._shuffled_pass = -1
        self._order = torch.empty(0)

    def batch(self, number: int) -> tuple[int, Tensor]:
        """Returns the pass in which the batch falls, and its indices. Both count from 0."""
        current_pass, position = divmod(number, self.batches_per_pass)
        if current_pass != self._shuffled_pass:
            self._order = torch.from_numpy(np.random.default_rng([*self._seed, current_pass]).permutation(self._size))
            self._shuffled_pass = current_pass
        return current_pass, self._order[position * self.batch_size : (position + 1) * self.batch_size]
