"""Takes each loss that a closure calls `backward` on as a vector of residuals, with their Jacobian."""

import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge

from sdlbfgs.optim.core.errors import ClosureError
from sdlbfgs.optim.core.flat import FlatParameters, Vector
from sdlbfgs.optim.least_squares import squares
from sdlbfgs.optim.least_squares.derivatives import MOST_GROUPS, Derivatives, Grouping
from sdlbfgs.optim.least_squares.graph import Graph
from sdlbfgs.optim.least_squares.interception import Interceptor
from sdlbfgs.optim.least_squares.jacobian import MOST_NUMBERS, Jacobian, OuterProducts
from sdlbfgs.optim.least_squares.model import QuadraticModel

FEW = 100  # the derivatives by so many numbers are cheap, even outside linear layers
NOT_SQUARES = (
    "{name} needs a loss that is a weighted sum of squares, and this one {fault}. "
    "Write it with square, ** 2 or mse_loss under mean or sum, or use SSBroyden, which takes any loss."
)
TOO_LARGE = "{fault}, {name} would need more than its limit of 2 GB for one matrix. {remedy}"
EDITS = (
    "The closure changes its gradients after backward, as by clipping or masking. {name} takes its steps "
    "from the residuals, so that has no effect. To hold a parameter, freeze it."
)
HIDDEN = (
    "The loss squares one number that sums up many errors. {name} must take that for one residual, and will be slow. "
    "Square each error before you add them up, or use SSBroyden."
)


class Wanted(Enum):
    """The things that a call of the closure can be asked for. Each includes those before it."""

    LOSS = auto()
    RESIDUALS = auto()
    JACOBIAN = auto()


Call = Callable[[Wanted], None]  # calls the closure under a recorder


@dataclass
class Evaluation:
    """The record of one call of the closure. A penalty's residuals are kept apart, as J'r and J's diagonal."""

    loss: float = 0.0
    has_backward: bool = False
    residuals: list[Tensor] = field(default_factory=list)
    count: int = 0  # how many residuals there are in all
    # Each parameter's pieces of the Jacobian, with the rows that they fill.
    pieces: dict[Tensor, list[tuple[slice, OuterProducts]]] = field(default_factory=lambda: defaultdict(list))
    penalties: dict[Tensor, list[tuple[Tensor, Tensor]]] = field(default_factory=lambda: defaultdict(list))
    in_layers: set[Tensor] = field(default_factory=set)  # the parameters that proved to be of linear layers


class Recorder:
    """Sees each `backward` in a closure, and leaves what is `wanted` of its loss in `evaluation`.

    Only a call that takes the Jacobian really runs `backward`. The calls after it find that call's gradients.
    """

    def __init__(self, parameters: FlatParameters, name: str, check_count: Callable[[int], None]) -> None:
        """Makes the recorder for the optimizer `name`. `check_count` may refuse so many residuals."""
        self.parameters = parameters
        self.wanted = Wanted.RESIDUALS
        self.evaluation = Evaluation()
        self.dtype = _finest_dtype(parameters.device)  # since a Gram matrix has half the digits of its Jacobian
        self._name = name
        self._check_count = check_count
        self._interceptor = Interceptor(parameters, name, self._take)
        self._groupings: dict[int, list[Grouping]] = defaultdict(list)  # what worked for each tensor of residuals
        self._warned_of: set[str] = set()

    def around(self, closure: Callable[[], Any]) -> Callable[[], Any]:
        """Returns a closure of which each call leaves an `evaluation`."""

        def recorded() -> Any:
            self.evaluation = Evaluation()
            takes_jacobian = self.wanted is Wanted.JACOBIAN
            loss = self._interceptor.call(closure, runs_backward=takes_jacobian)
            if takes_jacobian and self.evaluation.has_backward and self._interceptor.gradients_were_edited():
                self._warn_once("edits", EDITS)
            return loss

        return recorded

    def _take(self, loss: Tensor, seed: Tensor | None, trained: set[Tensor]) -> list[Tensor]:
        """Adds what is wanted of one loss to the evaluation, as a function of the `trained` parameters.

        `seed` is the `gradient` that `backward` was given. Returns the tensors that get a gradient from the loss.
        """
        evaluation = self.evaluation
        if not loss.requires_grad:
            raise ClosureError("The loss does not depend on any parameter that has requires_grad=True. Unfreeze one.")
        evaluation.has_backward = True
        evaluation.loss += (loss if seed is None else loss * seed).sum().item()
        if self.wanted is Wanted.LOSS:
            return []
        graph = Graph(trained)
        graph.add(get_gradient_edge(loss).node)
        if math.isfinite(evaluation.loss):
            self._take_residuals(loss, seed, graph)
        return graph.leaves

    def _take_residuals(self, loss: Tensor, seed: Tensor | None, graph: Graph) -> None:
        evaluation = self.evaluation
        try:
            found = squares.residuals_of(loss, seed, graph)
        except squares.NotSquaresError as fault:
            raise ClosureError(NOT_SQUARES.format(name=self._name, fault=fault)) from None
        residuals = []
        for residual in found:
            if not graph.is_penalty(residual):
                residuals.append(residual)
            elif self.wanted is Wanted.JACOBIAN:
                self._take_penalty(residual, graph)
        self._check_count(evaluation.count + sum(map(Tensor.numel, residuals)))
        if self.wanted is Wanted.JACOBIAN and any(squares.hides_residuals(each, graph) for each in residuals):
            self._warn_once("hidden", HIDDEN)
        for residual in self._joined(residuals):
            if self.wanted is Wanted.JACOBIAN:
                self._differentiate(residual, graph)
            evaluation.residuals.append(residual.detach().flatten().to(self.dtype))
            evaluation.count += residual.numel()

    def _joined(self, residuals: list[Tensor]) -> list[Tensor]:
        """Joins many small terms, as of a loop over the steps of an ODE, since each would cost passes of its own."""
        most = math.inf if self.parameters.size <= FEW else MOST_GROUPS
        small = [residual.flatten() for residual in residuals if residual.numel() <= most]
        if len(small) <= MOST_GROUPS:
            return residuals
        return [torch.cat(small), *(residual for residual in residuals if residual.numel() > most)]

    def _take_penalty(self, residual: Tensor, graph: Graph) -> None:
        """Records a residual whose Jacobian is diagonal, as that of a penalty on the weights is."""
        parameters, _ = graph.parameters_and_uses(residual)
        slopes = torch.autograd.grad(residual, parameters, residual.detach(), retain_graph=True)
        roots = torch.autograd.grad(residual, parameters, torch.ones_like(residual), retain_graph=True)
        for parameter, slope, root in zip(parameters, slopes, roots, strict=True):
            self.evaluation.penalties[parameter].append((slope, root))

    def _differentiate(self, residual: Tensor, graph: Graph) -> None:
        """Records the rows of the Jacobian for one tensor of residuals."""
        evaluation = self.evaluation
        rows = slice(evaluation.count, evaluation.count + residual.numel())
        parameters, uses = graph.parameters_and_uses(residual)
        derivatives = Derivatives(residual, parameters, self.dtype)
        others = derivatives.by_layers(uses, self._groupings[len(evaluation.residuals)])
        evaluation.in_layers.update(derivatives.found)
        self._check_slow_way(others, rows.stop)
        derivatives.by_autograd()
        for parameter, products in derivatives.found.items():
            evaluation.pieces[parameter].append((rows, products))

    def _check_slow_way(self, others: list[Tensor], count: int) -> None:
        """Refuses, or warns of, a Jacobian of `count` residuals by these parameters, which autograd must write out."""
        numbers = sum(map(Tensor.numel, others))
        fault = f"{numbers:,} parameters are not those of linear layers that treat each point by itself"
        if count * numbers > MOST_NUMBERS:
            remedy = f"Use at most {MOST_NUMBERS // numbers:,} residuals or a smaller model, or use SSBroyden."
            fault = f"{fault}. With {count:,} residuals"
            raise ClosureError(TOO_LARGE.format(fault=fault, name=self._name, remedy=remedy))
        if numbers > FEW or any(parameter.squeeze().dim() > 1 for parameter in others):
            consequence = "{name} takes their Jacobian in a slower way, which is still exact. SSBroyden may be faster."
            self._warn_once("slowness", f"{fault}, so {consequence}")

    def _warn_once(self, fault: str, message: str) -> None:
        if fault not in self._warned_of:
            self._warned_of.add(fault)
            warnings.warn(message.format(name=self._name), RuntimeWarning, stacklevel=2)

    def loss(self, decays: Sequence[float]) -> float:
        """Returns the last call's loss, with the groups' weight decay."""
        if not self.evaluation.has_backward:
            raise ClosureError(f"{self._name} finds the residuals in loss.backward(), so the closure must call it.")
        return self.evaluation.loss + (self.parameters.decay_penalty(decays) if decays else 0.0)

    def residuals(self) -> Tensor:
        """Returns the last call's residuals as one vector, which is empty if the loss has only penalties."""
        empty = torch.zeros(0, dtype=self.dtype, device=self.parameters.device)
        return torch.cat([empty, *self.evaluation.residuals])

    def model(self, point: Vector, decays: Sequence[float], is_free: Sequence[bool]) -> QuadraticModel:
        """Returns the model from the last call, which was at this point and took the Jacobian."""
        evaluation = self.evaluation
        tensors = self.parameters.tensors
        h, p, free, weights = map(self.parameters.vector, self.parameters.zeros(4).to(self.dtype))
        matrices = {tensor for tensor in tensors if tensor.dim() > 1 and tensor.numel() > 1}
        is_network = len(matrices) > 1
        parts = []
        for k, tensor in enumerate(tensors):
            if decays and decays[k]:
                h.parts[k] += decays[k] / 2 * point.parts[k]
                p.parts[k] += decays[k] / 2
            for slope, root in evaluation.penalties[tensor]:
                h.parts[k] += slope
                p.parts[k] += root.square()
            free.parts[k].fill_(is_free[k])
            weights.parts[k].fill_(is_network and (tensor in matrices or tensor in evaluation.in_layers))
            if pieces := evaluation.pieces.pop(tensor, None):
                parts.append(OuterProducts.joined(pieces, evaluation.count))
            else:  # no residual depends on it, so it has no terms
                sides = (h.flat.new_zeros(evaluation.count, 0, length) for length in (h.parts[k].numel(), 1))
                parts.append(OuterProducts(*sides))
        return QuadraticModel(
            loss=self.loss(decays),
            r=self.residuals(),
            jacobian=Jacobian(parts),
            h=h.flat,
            p=p.flat,
            is_free=free.flat.bool(),
            is_weight=(weights.flat * free.flat).bool(),
        )


def _finest_dtype(device: torch.device) -> torch.dtype:
    try:
        return torch.zeros((), dtype=torch.float64, device=device).dtype
    except TypeError:  # as on Apple's GPUs
        return torch.float32
