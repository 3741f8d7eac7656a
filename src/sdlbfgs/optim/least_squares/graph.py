"""Reads autograd's graph under a loss: which nodes depend on our parameters, and which of them are linear layers.

torch has no public way to ask what a node computes, so this leans on the nodes' names and saved tensors. What it says
of layers is checked against autograd before it is used.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

from torch import Tensor
from torch.autograd.graph import GradientEdge

Node = Any
# The names of the nodes that a penalty on the weights may be made of begin with these.
ELEMENTWISE = "Accumulate", "View", "UnsafeView", "Reshape", "Clone", "ToCopy", "AddBack", "Sub", "Mul", "Div", "Cat"
TRANSPOSES = "TBackward0", "TransposeBackward0", "PermuteBackward0"


class LayerUse(NamedTuple):
    """One use of a parameter in a linear layer. Each point adds the outer product of its slope and its input."""

    parameter: Tensor
    output: GradientEdge
    inputs: Tensor | None  # None for a bias
    has_points_in_columns: bool
    has_outputs_in_rows: bool  # whether the parameter has one row for each output


class Graph:
    """Remembers the nodes that it has met, so that many questions about one loss cost one walk through its graph."""

    def __init__(self, own: Collection[Tensor]) -> None:
        self._own = own
        self._children: dict[Node, list[Node]] = {}
        self._trained: set[Node] = set()
        self.leaves: list[Tensor] = []  # all the tensors that get a gradient, ours or not

    def is_trained(self, node: Node | None) -> bool:
        """Tells whether the node's value depends on one of our parameters."""
        if node is not None and node not in self._children:
            self.add(node)
        return node in self._trained

    def operands(self, node: Node) -> list[Node]:
        """Returns the node's children that depend on our parameters."""
        return [child for child in self._children[node] if child in self._trained]

    def under(self, top: Node, ends_at: Callable[[Node], bool] | None = None) -> Iterator[Node]:
        """Yields `top` and the nodes below it that depend on our parameters, but none below an end."""
        stack = [top] if self.is_trained(top) else []
        seen = {top}
        while stack:
            node = stack.pop()
            yield node
            if ends_at and ends_at(node):
                continue
            for child in self._children[node]:
                if child in self._trained and child not in seen:
                    seen.add(child)
                    stack.append(child)

    def is_penalty(self, residual: Tensor) -> bool:
        """Tells whether each element of the residual depends on one weight of its own."""
        weights = 0
        for node in self.under(residual.grad_fn):
            joins = len(self.operands(node)) > 1 and kind(node) != "CatBackward0"
            if joins or not kind(node).startswith(ELEMENTWISE):
                return False
            if kind(node) == "AccumulateGrad":
                weights += node.variable.numel()
        return weights == residual.numel()

    def parameters_and_uses(self, residual: Tensor) -> tuple[list[Tensor], list[LayerUse]]:
        """Returns the parameters that the residual depends on, and their uses in linear layers.

        A derivative such as u_xx uses each layer's weight several times.
        """
        parameters = []
        uses: list[LayerUse] = []
        for node in self.under(residual.grad_fn):
            if kind(node) == "AccumulateGrad":
                parameters.append(node.variable)
            elif kind(node) in ("MmBackward0", "AddmmBackward0", "AddBackward0"):
                uses += self._uses_at(node)
        return parameters, uses

    def _uses_at(self, node: Node) -> Iterator[LayerUse]:
        """Yields a use for each of our parameters that a sum, or a product of matrices, takes as an operand."""
        operands = [self._parameter_behind(child) for child, _ in node.next_functions]
        is_product = kind(node) != "AddBackward0"
        output = GradientEdge(node, 0)
        summands = operands[:-2] if is_product else operands
        for bias, _ in summands:
            if bias is not None:
                is_column = bias.shape[1:] == (1,) and len(bias) > 1
                yield LayerUse(bias, output, None, has_points_in_columns=is_column, has_outputs_in_rows=True)
        if not is_product:
            return
        (first, is_first_transposed), (second, is_second_transposed) = operands[-2:]
        if first is not None:
            inputs = node._saved_mat2.detach().T
            yield LayerUse(
                first, output, inputs, has_points_in_columns=True, has_outputs_in_rows=not is_first_transposed
            )
        if second is not None:
            inputs = (node._saved_self if kind(node) == "MmBackward0" else node._saved_mat1).detach()
            yield LayerUse(
                second, output, inputs, has_points_in_columns=False, has_outputs_in_rows=is_second_transposed
            )

    def _parameter_behind(self, node: Node | None) -> tuple[Tensor | None, bool]:
        """Returns our parameter that lies behind casts and transposes, and whether those leave it transposed."""
        if node not in self._trained:
            return None, False
        is_transposed = False
        while (name := kind(node)) in TRANSPOSES or name == "ToCopyBackward0":
            is_transposed ^= name in TRANSPOSES
            node = self._children[node][0]
        return getattr(node, "variable", None), is_transposed

    def add(self, top: Node) -> None:
        """Adds the graph under `top`. It walks down through the new nodes, and then up again from our parameters."""
        parents = defaultdict(list)
        stack = [top]
        trained = []
        while stack:
            node = stack.pop()
            if node in self._children:
                continue
            children = [child for child, _ in node.next_functions if child is not None]
            self._children[node] = children
            for child in children:
                parents[child].append(node)
            stack += children
            if not children and hasattr(node, "variable"):
                self.leaves.append(node.variable)
                if node.variable in self._own:
                    trained.append(node)
        trained += parents.keys() & self._trained
        while trained:
            node = trained.pop()
            self._trained.add(node)
            trained += parents.pop(node, ())


def kind(node: Node) -> str:
    """Returns the name of the node's class, such as "MulBackward0"."""
    return type(node).__name__
