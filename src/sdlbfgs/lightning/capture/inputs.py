"""Keeps a step's examples at the fixed addresses from which a graph reads them."""

from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_unflatten

from sdlbfgs.data.batches import SparseRows
from sdlbfgs.lightning.capture.refusals import CannotCapture
from sdlbfgs.lightning.examples import Piece

_CONSTANTS = (type(None), bool, int, float)


class Inputs:
    """The pieces of one step, taken apart into their tensors and all the rest."""

    def __init__(self, pieces: list[Piece]) -> None:
        self._pieces = pieces
        leaves, self._structure = tree_flatten([piece.batch for piece in pieces])
        self._leaves = [leaf.padded() if isinstance(leaf, SparseRows) else leaf for leaf in leaves]

    def form(self) -> Hashable:
        """Returns all that must be the same, for one graph to serve other pieces."""
        return tuple(map(_form_of, self._leaves)), tuple((piece.size, piece.weight) for piece in self._pieces)

    def tensors(self) -> list[Tensor]:
        return [tensor for leaf in self._leaves for tensor in _tensors_of(leaf)]

    def copied(self) -> list[Piece]:
        """Returns the pieces with tensors of their own. They have no seed, since a graph draws nothing on the CPU."""
        leaves = [leaf if isinstance(leaf, _CONSTANTS) else leaf.clone() for leaf in self._leaves]
        batches = tree_unflatten(leaves, self._structure)
        return [Piece(batch, piece.size, piece.weight) for batch, piece in zip(batches, self._pieces, strict=True)]


def _form_of(leaf: Any) -> Hashable:
    if isinstance(leaf, _CONSTANTS):
        return leaf
    return tuple((tensor.shape, tensor.dtype) for tensor in _tensors_of(leaf))


def _tensors_of(leaf: Any) -> list[Tensor]:
    if isinstance(leaf, _CONSTANTS):
        return []
    if isinstance(leaf, SparseRows):
        return [leaf.values, leaf.rows, leaf.columns]
    if isinstance(leaf, Tensor) and leaf.layout == torch.strided and not leaf.is_cpu:
        return [leaf]
    raise CannotCapture(f"a batch holds a {type(leaf).__name__} that is no dense tensor on the device")
