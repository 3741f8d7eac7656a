"""Turns passes through the user's own loader into the pieces of which this rank computes the gradient."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from sdlbfgs.data.lazy import Pairs, with_dtype
from sdlbfgs.data.passes import OwnLoader
from sdlbfgs.data.sampler import FIXED_DRAW
from sdlbfgs.lightning.examples import Piece, Pieces, transferred
from sdlbfgs.lightning.supervised import SupervisedModule


class LoaderFeed:
    """Reads a part in the batches that its loader makes. It stands in for a `Feed` where examples have no numbers."""

    needs_transfer = True

    def __init__(self, loader: OwnLoader, part: Any, module: Any, most: int | None = None, casts: bool = True) -> None:
        """Makes the feed of at most `most` examples. `part` has their classes, and `casts` the model's dtype."""
        weight = next(module.parameters())
        self._loader = loader
        self._module = module
        self._most = most
        self._dtype = weight.dtype if casts else None
        self._pairs = Pairs(part, weight.dtype, weight.device) if isinstance(module, SupervisedModule) else None

    def everything(self, draw: int = FIXED_DRAW) -> Iterator[Piece]:
        """Yields one pass, which is the same each time for the fixed draw."""
        return self._pass(draw, self._most)

    def first_pieces(self, count: int) -> list[Piece]:
        """Returns the first batch, whatever the count."""
        return list(self._pass(FIXED_DRAW, most=1))

    def pieces_of(self, indices: Tensor | None, draw: int) -> Pieces:
        """Returns all the pieces, or for any indices a batch that stands for those of the steps."""
        return (lambda: self.everything(draw)) if indices is None else (lambda: self.first_pieces(1))

    def piece(self, batch: Any, size: int, weight: float) -> Piece:
        """Returns the piece for a batch that is on the device."""
        if self._dtype:
            batch = with_dtype(batch, self._dtype)
        return Piece(self._pairs.as_pair(batch) if self._pairs else batch, size, weight)

    @property
    def size(self) -> int:
        """The number of examples that `batch_of` can give."""
        return len(self._sample[1])

    def batch_of(self, rows: Tensor) -> Any:
        """Returns these of the fixed pass's pairs of features and classes."""
        features, classes = self._sample
        rows = rows.to(classes.device)
        return features[rows], classes[rows]

    @cached_property
    def _sample(self) -> list[Tensor]:
        return [torch.cat(parts) for parts in zip(*(piece.batch for piece in self.everything()), strict=True)]

    def _pass(self, draw: int, most: int | None) -> Iterator[Piece]:
        for batch, size in self._loader.another_pass(draw == FIXED_DRAW, most):
            yield self.piece(transferred(self._module, batch), size, weight=size)
