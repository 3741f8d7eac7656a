"""Cuts one part of the data into the pieces of which this rank computes the gradient."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from sdlbfgs.data.batches import Reader, ResidentExamples, SparseRows, StreamedExamples
from sdlbfgs.data.data_modules import own_methods
from sdlbfgs.data.dataset import Dataset, Examples
from sdlbfgs.data.lazy import LazyExamples, LazyReader
from sdlbfgs.data.sampler import FIXED_DRAW, Request
from sdlbfgs.lightning.examples import Piece, Pieces, transferred
from sdlbfgs.lightning.process_group import ProcessGroup
from sdlbfgs.lightning.supervised import SupervisedModule

CHUNK_SIZE = 2048  # the most examples in one forward pass
MOST_WEIGHTS = 500  # up to this many distinct weights of a sampler, each weight gets forward passes of its own


class Feed:
    """Reads examples for a module that is on its device, in the form that the module takes."""

    def __init__(self, examples: Examples | LazyExamples, dataset: Dataset, module: Any, weighted: bool) -> None:
        """Makes the feed, which with `weighted` follows the weights of the user's sampler."""
        self.size = examples.size
        self.weights = examples.weights if weighted and isinstance(examples, LazyExamples) else None
        self._chunk = min(size for size in (CHUNK_SIZE, _chunk_size_of(module), dataset.chunk_size) if size)
        self._module = module
        self._ranks = ProcessGroup(module.trainer.global_rank, module.trainer.world_size)
        self._reader = _reader(examples, dataset, module)
        self._is_lazy = isinstance(examples, LazyExamples)
        self._takes_pairs = isinstance(module, SupervisedModule)
        # Arrays lie on the device already, so they need Lightning's transfer only for a module that has hooks for it.
        self.needs_transfer = self._is_lazy or any("transfer" in name for name in own_methods(module))

    def share(self, rows: Tensor | slice, draw: int, weight: float = 1.0, longest: int | None = None) -> list[Request]:
        """Returns this rank's share of the rows. All the shares together have this `weight`. A slice starts at 0."""
        count = rows.stop if isinstance(rows, slice) else len(rows)
        longest = longest or self._chunk
        if self._ranks.size == 1 and 0 < count <= longest:
            return [Request(rows, draw, weight)]
        requests = []
        for span in self._ranks.spans(count, longest):
            indices = span if isinstance(rows, slice) else rows[span]
            requests.append(Request(indices, draw, weight * (span.stop - span.start) / count))
        return requests

    def drawn(self, indices: Tensor, draw: int) -> Tensor:
        """Returns the rows for indices that were drawn uniformly, so that they follow the sampler's weights.

        It is systematic resampling: all the indices together give each row its expected count, rounded up or down.
        """
        if self.weights is None:
            return indices
        offset = np.random.default_rng(draw - FIXED_DRAW).random()  # the subtraction keeps the seed from below 0
        ends = self.weights.cumsum()
        positions = (indices.numpy() + offset) * (ends[-1] / self.size)
        return torch.from_numpy(ends.searchsorted(positions))

    def everything(self, draw: int = FIXED_DRAW) -> Iterator[Piece]:
        """Yields this rank's share of all the examples."""
        return self.pieces(self._all_requests(draw))

    def pieces_of(self, indices: Tensor | None, draw: int) -> Pieces:
        """Returns the pieces of these examples, which are read once, or of all, which are read in each call."""
        if indices is None:
            return lambda: self.everything(draw)
        requests = self.share(self.drawn(indices, draw), draw)
        pieces = list(self.pieces(requests))
        return lambda: pieces

    def read(self, requests: Iterable[Request]) -> Iterator[Any]:
        """Yields batches as a `DataLoader` would, for Lightning to move to the device."""
        batches = self._reader.read(requests)
        return batches if self._is_lazy or self._takes_pairs else map(_as_collated, batches)

    def pieces(self, requests: list[Request]) -> Iterator[Piece]:
        """Reads the requests, and yields each as a piece on the device."""
        for request, batch in zip(requests, self.read(requests), strict=True):
            yield self.piece(request, self.on_device(batch))

    def on_device(self, batch: Any) -> Any:
        return transferred(self._module, batch) if self.needs_transfer else batch

    def piece(self, request: Request, batch: Any) -> Piece:
        """Returns the piece for a batch that is on the device. A request of no weight only stands in for a share."""
        batch = self._reader.as_pair(batch) if self._takes_pairs else batch
        return Piece(
            batch, request.size if request.weight else 0, request.weight, None if self._takes_pairs else request.seed
        )

    def batch_of(self, rows: Tensor) -> Any:
        """Returns all these examples as one batch on the device, on each rank."""
        (piece,) = self.pieces([Request(rows, FIXED_DRAW)])
        return piece.batch

    def first_pieces(self, count: int) -> list[Piece]:
        """Returns this rank's share of the first examples."""
        return list(self.pieces(self.share(self.first(count).indices, FIXED_DRAW)))

    def first(self, count: int) -> Request:
        """Returns a request for the first examples, as many as fit into one forward pass."""
        return Request(slice(0, min(count, self.size, self._chunk)), FIXED_DRAW)

    def _all_requests(self, draw: int) -> list[Request]:
        """Returns this rank's requests for all the examples, weighted as the user's sampler would draw them."""
        if self.weights is None:
            return self.share(slice(0, self.size), draw)
        values, groups = np.unique(self.weights, return_inverse=True)
        # A loss is known only as a batch's mean, so the sum is exact if each batch has one weight. BatchNorm would
        # then see one class at a time, so in training it gets a resampling of all the rows instead.
        if len(values) > MOST_WEIGHTS or _normalizes_batches(self._module):
            shuffled = torch.from_numpy(np.random.default_rng(0).permutation(self.size))
            return self.share(self.drawn(shuffled, draw), draw)
        total = self.weights.sum()
        requests = []
        for group, value in enumerate(values):
            rows = torch.from_numpy(np.flatnonzero(groups == group))
            weight = value * len(rows) / total
            requests += self.share(rows, draw, weight.item())
        return requests


def _chunk_size_of(module: Any) -> int | None:
    return module.chunk_size if isinstance(module, SupervisedModule) else None


def _reader(examples: Examples | LazyExamples, dataset: Dataset, module: nn.Module) -> Reader:
    """Returns a reader that gives batches in the dtype and on the device of the module's trained weights."""
    weight = next(parameter for parameter in module.parameters() if parameter.requires_grad)
    if isinstance(examples, LazyExamples):
        return LazyReader(examples, weight.dtype, weight.device)
    if dataset.stream:
        return StreamedExamples(examples, dataset.stream, weight.dtype, weight.device)
    return ResidentExamples(examples, weight.dtype, weight.device)


def _as_collated(pair: tuple[Any, Tensor]) -> list[Tensor]:
    """Returns a batch of our arrays for the user's code, which gets a copy since it may change it in place."""
    inputs, targets = pair
    if isinstance(inputs, SparseRows):
        inputs = inputs.to_torch()
    return [inputs.clone(), targets.clone()]


def _normalizes_batches(module: nn.Module) -> bool:
    return any(isinstance(each, nn.modules.batchnorm._BatchNorm) and each.training for each in module.modules())
