"""Finds the residuals in the graph of a loss, however its sum of squares was written."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge

from sdlbfgs.optim.least_squares.graph import Graph, Node, kind

# Most of these are the beginnings of the names of autograd's nodes.
SELECTIONS = "Max", "Amax", "Min", "Amin", "Median", "Nanmedian", "Topk", "Kthvalue", "Sort", "Clamp"
# Each number that these give is one of the numbers that they take.
REARRANGEMENTS = (
    *("View", "UnsafeView", "Reshape", "Squeeze", "Unsqueeze", "Expand", "TBack", "Transpose", "Permute", "Clone"),
    *("Alias", "ToCopy", "Conj", "Neg", "Select", "Slice", "IndexBack", "Cat", "Stack"),
)
NORMS = "LinalgVectorNormBackward0", "NormBackward0", "NormBackward1"
SUMS = "Sum", "Mean"
SPREADS = (*NORMS, "Dist", "Std", "Var", "MseLoss")  # each sums up how large many numbers are
MEAN = 1  # torch's number for that reduction
ROUNDINGS = 8  # two tensors are taken for equal if they differ by at most so many roundings


class NotSquaresError(Exception):
    """Says that the loss is no weighted sum of squares. Its message completes the words "this loss"."""


class Square(NamedTuple):
    """A node whose output is made of the squares of `residual`."""

    residual: Tensor
    spread: Callable[[Tensor], Tensor]  # turns the weights of the node's output into those of the squares


def residuals_of(loss: Tensor | GradientEdge, seed: Tensor | None, graph: Graph) -> list[Tensor]:
    """Returns tensors, with their graphs, whose squares add up to `seed` times the loss, but for a constant."""
    top = get_gradient_edge(loss) if isinstance(loss, Tensor) else loss
    squares: dict[Node, Square] = {}
    for node in graph.under(top.node, ends_at=squares.__contains__):
        if square := _as_square(node, graph):
            squares[node] = square
        elif kind(node).startswith(("AccumulateGrad", *SELECTIONS)):
            raise NotSquaresError("has a term that is no square")
    residuals = []
    weights = _gradients_at([GradientEdge(node, 0) for node in squares], loss, seed)
    for weight, square in zip(weights, squares.values(), strict=True):
        if graph.is_trained(weight.grad_fn):
            raise NotSquaresError("passes its squares through a function, or weights them by the parameters")
        weight = square.spread(weight.detach())
        if (weight < 0).any():
            raise NotSquaresError("has a square with a negative weight")
        residuals += _unrooted(square.residual, weight, graph)
    return [residual for residual in residuals if residual.numel()]


def hides_residuals(residual: Tensor, graph: Graph) -> bool:
    """Tells whether the residual is one number that only sums up how large many others are, as a mean error does."""
    if residual.numel() > 1:
        return False

    def is_end(node: Node) -> bool:
        return not _is_scaling(node, graph) and not kind(node).startswith((*SUMS, "AddBack", "Sqrt"))

    sums_up = False
    for node in graph.under(residual.grad_fn, is_end):
        if is_end(node) and not kind(node).startswith((*SPREADS, "Abs", "Pow")):
            return False
        sums_up |= kind(node).startswith(SUMS + SPREADS)
    return sums_up


def _as_square(node: Node, graph: Graph) -> Square | None:
    """Returns the node as a square, or None if it is none."""
    if kind(node) == "PowBackward0" and node._saved_exponent == 2 and not node._saved_self.is_complex():
        return Square(node._saved_self, lambda weight: weight)
    if kind(node) == "MseLossBackward0":
        residual = node._saved_self - node._saved_target
        count = residual.numel() if node._saved_reduction == MEAN else 1
        return Square(residual, lambda weight: weight / count)
    if len(graph.operands(node)) == 2:
        for multiple, square in _pairings(node):
            if (factor := _factor(multiple, square.residual, graph)) is not None:
                return _times(square, factor)
    return None


def _times(square: Square, factor: Tensor) -> Square:
    """Returns the square times a constant factor."""
    return Square(square.residual, lambda weight: (square.spread(weight).conj() * factor).real)


def _pairings(node: Node) -> Iterator[tuple[Tensor, Square]]:
    """Yields each operand of a product as a possible residual, after the tensor that multiplies it entry by entry."""
    if kind(node) in ("MmBackward0", "BmmBackward0"):
        a, b = node._saved_self, node._saved_mat2
        if a.shape == b.mT.shape:
            yield a.mT, Square(b, lambda weight: _diagonal(weight).unsqueeze(-2))
            yield b.mT, Square(a, lambda weight: _diagonal(weight).unsqueeze(-1))
        return
    if kind(node) == "MulBackward0":
        a, b = node._saved_self, node._saved_other
    elif kind(node) == "DotBackward0":
        a, b = node._saved_self, node._saved_tensor
    elif kind(node) == "VdotBackward0":
        a, b = node._saved_self.conj(), node._saved_other
    elif kind(node) == "MvBackward0" and len(node._saved_self) == 1:
        a, b = node._saved_self[0], node._saved_vec
    else:
        return
    yield a, Square(b, lambda weight: weight)
    yield b, Square(a, lambda weight: weight)


def _diagonal(weight: Tensor) -> Tensor:
    """Returns the diagonal of the weights of a product of matrices, and refuses any weight off it."""
    diagonal = weight.diagonal(dim1=-2, dim2=-1)
    if diagonal.count_nonzero() != weight.count_nonzero():
        raise NotSquaresError("has products of different residuals")
    return diagonal


def _factor(multiple: Tensor, residual: Tensor, graph: Graph) -> Tensor | None:
    """Returns the constant by which `multiple` differs from the residual's conjugate, such as w in `w * r * r`."""
    (factor,) = torch.autograd.grad(multiple, residual, torch.ones_like(multiple), retain_graph=True, allow_unused=True)
    if factor is None or multiple.shape != residual.shape:  # they may be two views of a tensor, or computed twice
        factor = (_scales(multiple, graph) / _scales(residual, graph).conj()).nan_to_num(0, 0, 0)
    expected = factor * residual.detach().conj()
    tolerance = ROUNDINGS * max(torch.finfo(tensor.dtype).eps for tensor in (multiple, residual))
    is_multiple = torch.allclose(multiple.to(expected.dtype), expected, rtol=tolerance, atol=0, equal_nan=True)
    return factor if is_multiple else None


def _unrooted(residual: Tensor, weight: Tensor, graph: Graph) -> list[Tensor]:
    """Returns the residual times the root of its weight. A multiple of a norm gives way to what it is the norm of."""
    sources = _sources(residual, graph)
    roots = [_under_root(source.node, graph) for source in sources]
    if sources and all(roots):
        weights = _gradients_at(sources, residual, weight * _scales(residual, graph))
        with suppress(NotSquaresError):  # the root of something else is a residual like any other
            residuals = []
            for root, root_weight in zip(filter(None, roots), weights, strict=True):
                residuals += root(root_weight.detach())
            return residuals
    residual = residual * weight.sqrt()
    return [torch.view_as_real(residual.resolve_conj()) if residual.is_complex() else residual]


def _under_root(node: Node, graph: Graph) -> Callable[[Tensor], list[Tensor]] | None:
    """Returns a function from the weight of the node's square to its residuals, if the node is a norm or a root."""
    name = kind(node)
    if name in NORMS and (node._saved_ord if name == NORMS[0] else node._saved_p) == 2:
        vectors = node._saved_self
        shape = _shape_of_norms(vectors, getattr(node, "_saved_dim", None) or ())
        return lambda weight: _unrooted(vectors, weight.reshape(shape), graph)
    if name == "DistBackward0" and node._saved_p == 2:
        return lambda weight: _unrooted(node._saved_self - node._saved_other, weight, graph)
    if name == "AbsBackward0":
        return lambda weight: _unrooted(node._saved_self, weight, graph)
    if name == "SqrtBackward0" or (name == "PowBackward0" and node._saved_exponent == 0.5):
        return lambda weight: residuals_of(GradientEdge(*node.next_functions[0]), weight, graph)
    return None


def _shape_of_norms(vectors: Tensor, saved_axes: Sequence[int]) -> list[int]:
    """Returns the shape that the norms along these axes, or along all if there are none, have with `keepdim`."""
    if not saved_axes:
        return [1] * vectors.dim()
    axes = {(axis + 2**63) % 2**64 - 2**63 for axis in saved_axes}  # autograd gives a negative axis as unsigned
    return [1 if k in axes or k - vectors.dim() in axes else length for k, length in enumerate(vectors.shape)]


def _is_scaling(node: Node, graph: Graph) -> bool:
    """Tells whether each number that the node gives is a constant times one that it takes."""
    if kind(node).startswith("MulBack"):
        return len(graph.operands(node)) == 1
    if kind(node) in ("DivBackward0", "DivBackward1"):
        return graph.operands(node) == [node.next_functions[0][0]]
    return kind(node).startswith(REARRANGEMENTS)


def _sources(tensor: Tensor, graph: Graph) -> list[GradientEdge]:
    """Returns the values of which the tensor is a scaled and rearranged copy."""
    top = get_gradient_edge(tensor)
    if not (graph.is_trained(top.node) and _is_scaling(top.node, graph)):
        return [top]

    def is_source(node: Node) -> bool:
        return not _is_scaling(node, graph)

    scalings = (node for node in graph.under(top.node, ends_at=is_source) if not is_source(node))
    edges = dict.fromkeys(edge for node in scalings for edge in node.next_functions)
    return [GradientEdge(node, place) for node, place in edges if graph.is_trained(node) and is_source(node)]


def _scales(tensor: Tensor, graph: Graph) -> Tensor:
    """Returns what the tensor would be if all its sources were 1. That is the derivative of a gradient by its seed."""
    seed = torch.zeros_like(tensor, requires_grad=True)
    gradients = _gradients_at(_sources(tensor, graph), tensor, seed)
    return torch.autograd.grad(gradients, seed, list(map(torch.ones_like, gradients)))[0]


def _gradients_at(ends: Sequence[GradientEdge], top: Tensor | GradientEdge, seed: Tensor | None) -> Sequence[Tensor]:
    """Returns the gradients at these ends. No gradient passes through an end, since one may lie below another."""
    if not ends:
        return ()
    with ExitStack() as hooks:
        for end in ends:
            hooks.enter_context(end.node.register_hook(lambda slopes, _: (None,) * len(slopes)))
        return torch.autograd.grad([top], ends, [seed], create_graph=True)  # type: ignore[arg-type]
