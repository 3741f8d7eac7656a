"""All that reads autograd's nodes: the residuals in a loss, and the linear layers under a residual.

torch has no public way to ask what a node computes, so this leans on the nodes' names and saved tensors. What it says
of layers is checked against autograd before it is used.
"""

from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge

from sdlbfgs.optim.core.errors import ClosureError

Node = Any
SELECTIONS = "Max", "Amax", "Min", "Amin", "Median", "Nanmedian", "Topk", "Kthvalue", "Sort", "Clamp"
ELEMENTWISE = "Accumulate", "View", "UnsafeView", "Reshape", "Clone", "ToCopy", "AddBack", "Sub", "Mul", "Div", "Cat"
TRANSPOSES = "TBackward0", "TransposeBackward0", "PermuteBackward0"
MEAN = 1  # torch's number for that reduction


class NotSquaresError(ClosureError):
    def __init__(self, fault: str) -> None:
        super().__init__(
            f"LevenbergMarquardt needs a loss that is a weighted sum of squares, and this one {fault}. "
            "Write it with square, ** 2 or mse_loss under mean or sum, or use SSBroyden, which takes any loss."
        )


class Layer(NamedTuple):
    """One use of a parameter. Each row adds the outer product of its slope and its input to the gradient."""

    parameter: Tensor
    output: GradientEdge
    inputs: Tensor | None  # None for a bias
    has_points_in_columns: bool
    has_outputs_in_rows: bool  # of the parameter


def residuals_of(loss: Tensor, seed: Tensor | None, own: Collection[Tensor]) -> list[Tensor]:
    """Tensors, with their graphs, whose squares add up to `seed` times the loss, but for a constant."""
    squares = {}
    for node in _nodes(get_gradient_edge(loss).node, ends_at=lambda node: node in squares or not _leads_to(node, own)):
        if not _leads_to(node, own):
            continue
        if square := _as_square(node, own):
            squares[node] = square
        elif hasattr(node, "variable") or _kind(node).startswith(SELECTIONS):
            raise NotSquaresError("has a term that is no square")
    with ExitStack() as hooks:
        for node in squares:  # one square may lie inside another's residual too
            hooks.enter_context(node.register_hook(lambda slopes, _: (None,) * len(slopes)))
        edges = [GradientEdge(node, 0) for node in squares]
        weights = torch.autograd.grad(loss, edges, seed, create_graph=True) if edges else ()
    residuals = []
    for weight, (residual, spread) in zip(weights, squares.values(), strict=True):
        if _leads_to((weight := spread(weight)).grad_fn, own):
            raise NotSquaresError("passes its squares through a function, or weights them by the parameters")
        if (weight < 0).any():
            raise NotSquaresError("has a square with a negative weight")
        made_by: Node = residual.grad_fn
        residual = made_by._saved_self if _kind(made_by) == "AbsBackward0" else residual
        residual = residual * weight.detach().sqrt()
        residuals.append(torch.view_as_real(residual) if residual.is_complex() else residual)
    return [residual for residual in residuals if residual.numel()]


def _as_square(node: Node, own: Collection[Tensor]) -> tuple[Tensor, Callable[[Tensor], Tensor]] | None:
    """The residual, and the function from the weights of the node's output to those of the residual's squares."""
    kind = _kind(node)
    if kind == "PowBackward0" and node._saved_exponent == 2:
        norm = node._saved_self.grad_fn
        if norm and _kind(norm) == "LinalgVectorNormBackward0" and norm._saved_ord == 2:
            dims = {(dim + 2**63) % 2**64 - 2**63 for dim in norm._saved_dim or ()}  # they come unsigned
            vectors = norm._saved_self
            shape = [1 if not dims or {k, k - vectors.dim()} & dims else n for k, n in enumerate(vectors.shape)]
            return vectors, lambda weight: weight.reshape(shape)
        return node._saved_self, lambda weight: weight
    if kind == "MseLossBackward0":
        residual = node._saved_self - node._saved_target
        return residual, lambda weight: weight / (residual.numel() if node._saved_reduction == MEAN else 1)
    if kind in ("MulBackward0", "DotBackward0") and all(_leads_to(child, own) for child, _ in node.next_functions):
        a, b = node._saved_self, node._saved_other if kind == "MulBackward0" else node._saved_tensor
        for multiple, residual in ((a, b), (b, a)) if a.shape == b.shape and not a.is_complex() else ():
            if (factor := _factor(multiple, residual)) is not None:
                return residual, factor.mul
    return None


def _factor(multiple: Tensor, residual: Tensor) -> Tensor | None:
    """As w in `w * r * r`. It is 1 where the same residual was computed twice."""
    factor = torch.autograd.grad(multiple, residual, torch.ones_like(multiple), create_graph=True, allow_unused=True)[0]
    if factor is None and multiple.grad_fn and residual.grad_fn:
        factor = residual.new_ones(())
    tolerance = 8 * torch.finfo(residual.dtype).eps
    return factor if factor is not None and torch.allclose(multiple, factor * residual, tolerance, 0, True) else None


def parameters_under(residual: Tensor, own: Collection[Tensor]) -> list[Tensor]:
    return [node.variable for node in _nodes(residual.grad_fn) if getattr(node, "variable", None) in own]


def is_penalty(residual: Tensor, own: Collection[Tensor]) -> bool:
    """Whether each of its elements is a multiple of one weight, plus a constant."""
    return all(
        _kind(node).startswith(ELEMENTWISE) and (len(_children(node)) <= 1 or _kind(node) == "CatBackward0")
        for node in _nodes(residual.grad_fn)
    ) and residual.numel() == sum(map(Tensor.numel, parameters_under(residual, own)))


def layers_under(residual: Tensor, wanted: Collection[Tensor]) -> Iterator[Layer]:
    """The graph of a derivative such as u_xx uses each layer's weight several times."""
    for node in _nodes(residual.grad_fn):
        if (kind := _kind(node)) not in ("MmBackward0", "AddmmBackward0", "AddBackward0"):
            continue
        operands = [_parameter_behind(child) for child, _ in node.next_functions]
        *biases, first, second = operands if kind != "AddBackward0" else [*operands, (None, False), (None, False)]
        output = GradientEdge(node, 0)
        for bias, _ in biases:
            if bias is not None and bias in wanted:
                yield Layer(bias, output, None, bias.shape[1:] == (1,) and len(bias) > 1, True)
        if first[0] is not None and first[0] in wanted:
            yield Layer(first[0], output, node._saved_mat2.detach().T, True, not first[1])
        if second[0] is not None and second[0] in wanted:
            inputs = node._saved_self if kind == "MmBackward0" else node._saved_mat1
            yield Layer(second[0], output, inputs.detach(), False, second[1])


def _parameter_behind(node: Node) -> tuple[Tensor | None, bool]:
    """Behind casts and transposes, and whether those leave it transposed."""
    is_transposed = False
    while node and _kind(node) in (*TRANSPOSES, "ToCopyBackward0"):
        node, is_transposed = node.next_functions[0][0], is_transposed != (_kind(node) in TRANSPOSES)
    return getattr(node, "variable", None), is_transposed


def _leads_to(node: Node, own: Collection[Tensor]) -> bool:
    return any(getattr(below, "variable", None) in own for below in _nodes(node))


def _nodes(top: Node, ends_at: Callable[[Node], bool] = lambda _: False) -> Iterator[Node]:
    seen, stack = {top}, [top] if top else []
    while stack:
        yield (node := stack.pop())
        for child in () if ends_at(node) else _children(node):
            if child not in seen:
                seen.add(child)
                stack.append(child)


def _children(node: Node) -> list[Node]:
    return [child for child, _ in node.next_functions if child]


def _kind(node: Node) -> str:
    return type(node).__name__
