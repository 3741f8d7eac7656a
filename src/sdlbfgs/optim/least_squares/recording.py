"""Calls the closure, and takes each loss that it calls `backward` on as a vector of residuals."""

import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from sdlbfgs.optim.core.errors import ClosureError
from sdlbfgs.optim.core.flat import FlatParameters, Vector
from sdlbfgs.optim.core.side_effects import without_autocast
from sdlbfgs.optim.least_squares import graph
from sdlbfgs.optim.least_squares.derivatives import Derivatives, Grouping
from sdlbfgs.optim.least_squares.equations import LEAST_RANK, MOST_NUMBERS
from sdlbfgs.optim.least_squares.jacobian import Jacobian, Products
from sdlbfgs.optim.least_squares.model import Model

FEW = 100  # numbers outside linear layers, whose derivatives need no warning
EDITS = (
    "The closure changes its gradients after backward, as by clipping or masking. LevenbergMarquardt takes its steps "
    "from the residuals, so that has no effect. To hold a parameter, freeze it."
)


@dataclass
class Evaluation:
    """What one call of the closure gave. A penalty's residuals are kept apart, as J'r and J's diagonal."""

    loss: float = 0.0
    has_backward: bool = False
    residuals: list[Tensor] = field(default_factory=list)
    pieces: dict[Tensor, list[tuple[slice, Products]]] = field(default_factory=lambda: defaultdict(list))
    penalties: dict[Tensor, list[tuple[Tensor, Tensor]]] = field(default_factory=lambda: defaultdict(list))
    in_layers: set[Tensor] = field(default_factory=set)

    @property
    def count(self) -> int:
        return sum(map(len, self.residuals))


class Recorder(TorchFunctionMode):
    def __init__(self, parameters: FlatParameters) -> None:
        super().__init__()
        self.parameters, self._own = parameters, set(parameters.tensors)
        # A Gram matrix has half the digits of its Jacobian. Apple's GPUs have no float64.
        self.dtype = torch.float32 if parameters.device.type == "mps" else torch.float64
        self._groupings: dict[int, list[Grouping]] = defaultdict(list)  # of each tensor of residuals
        self._gradients: dict[Tensor, Tensor] = {}
        self._warned_of: set[str] = set()
        self.with_jacobian = False

    def around(self, closure: Callable[[], Any]) -> Callable[[], Any]:
        """Each call leaves an `evaluation`. Only the first runs `backward`, and the others find its gradients."""
        calls = count()

        def recorded() -> Any:
            self.evaluation, self._runs_backward = Evaluation(), not next(calls)
            self._gradients = {} if self._runs_backward else self._gradients
            with self:
                loss = closure()
            if self._runs_backward and any(_differ(p.grad, gradient) for p, gradient in self._gradients.items()):
                self._warn_once("edits", EDITS)
            return loss

        return recorded

    def __torch_function__(self, func: Callable, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func not in (Tensor.backward, torch.autograd.backward):
            return func(*args, **kwargs)
        losses, seeds = _listed(args[0]), kwargs.get("gradient", kwargs.get("grad_tensors"))
        with torch.enable_grad(), without_autocast(self.parameters.device):
            for loss, seed in zip(losses, [None] * len(losses) if seeds is None else _listed(seeds), strict=True):
                self._take(loss, seed)
        if self._runs_backward:
            func(*args, **kwargs)
            self._gradients = {p: p.grad.detach().clone() for p in self._own if p.grad is not None}
        for parameter, gradient in self._gradients.items():
            parameter.grad = gradient.clone() if parameter.grad is None else parameter.grad
        return None

    def _take(self, loss: Tensor, seed: Tensor | None) -> None:
        evaluation = self.evaluation
        if not loss.requires_grad:
            raise ClosureError("The loss does not depend on any parameter that has requires_grad=True. Unfreeze one.")
        evaluation.has_backward = True
        evaluation.loss += (loss if seed is None else loss * seed).sum().item()
        for residual in graph.residuals_of(loss, seed, self._own) if math.isfinite(evaluation.loss) else ():
            if not graph.is_penalty(residual, self._own):
                if self.with_jacobian:
                    self._differentiate(residual)
                evaluation.residuals.append(residual.detach().flatten().to(self.dtype))
            elif self.with_jacobian:
                parameters = graph.parameters_under(residual, self._own)
                h, roots = (
                    torch.autograd.grad(residual, parameters, seed, retain_graph=True)
                    for seed in (residual.detach(), torch.ones_like(residual))
                )
                for parameter, slope, root in zip(parameters, h, roots, strict=True):
                    evaluation.penalties[parameter].append((slope, root))

    def _differentiate(self, residual: Tensor) -> None:
        evaluation = self.evaluation
        rows = slice(evaluation.count, evaluation.count + residual.numel())
        if self.parameters.size > LEAST_RANK and rows.stop * LEAST_RANK > MOST_NUMBERS:
            raise _too_large(f"With {rows.stop:,} residuals and {self.parameters.size:,} parameters")
        derivatives = Derivatives(residual, graph.parameters_under(residual, self._own), self.dtype)
        others = derivatives.by_layers(self._groupings[len(evaluation.residuals)])
        evaluation.in_layers.update(derivatives.found)
        numbers = sum(map(Tensor.numel, others))
        fault = f"{numbers:,} parameters are not those of linear layers that treat each point by itself"
        if rows.stop * numbers > MOST_NUMBERS:
            raise _too_large(f"{fault}. With {rows.stop:,} residuals")
        if numbers > FEW or any(parameter.squeeze().dim() > 1 for parameter in others):
            self._warn_once(
                "slowness",
                f"{fault}, so LevenbergMarquardt takes their Jacobian in a slower way, which is still exact. "
                "SSBroyden may be faster.",
            )
        derivatives.by_autograd()
        for parameter, products in derivatives.found.items():
            evaluation.pieces[parameter].append((rows, products))

    def _warn_once(self, fault: str, message: str) -> None:
        if fault not in self._warned_of:
            self._warned_of.add(fault)
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    def loss(self, decays: Sequence[float]) -> float:
        if not self.evaluation.has_backward:
            raise ClosureError(
                "LevenbergMarquardt finds the residuals in loss.backward(), so the closure must call it."
            )
        return self.evaluation.loss + (self.parameters.decay_penalty(decays) if decays else 0.0)

    def residuals(self) -> Tensor:
        return torch.cat([torch.zeros(0, dtype=self.dtype, device=self.parameters.device), *self.evaluation.residuals])

    def model(self, point: Vector, decays: Sequence[float], is_free: Sequence[bool]) -> Model:
        """From the last evaluation, which was at this point and took the Jacobian."""
        evaluation, parameters, parts = self.evaluation, self.parameters, []
        h, p, free, weights = map(parameters.vector, parameters.zeros(4).to(self.dtype))
        matrices = {tensor for tensor in parameters.tensors if tensor.dim() > 1 and tensor.numel() > 1}
        for k, tensor in enumerate(parameters.tensors):
            half_decay, size = decays[k] / 2 if decays else 0, h.parts[k].numel()
            h.parts[k] += half_decay * point.parts[k] + sum(slope for slope, _ in evaluation.penalties[tensor])
            p.parts[k] += half_decay + sum(root.square() for _, root in evaluation.penalties[tensor])
            free.parts[k].fill_(is_free[k])
            weights.parts[k].fill_(len(matrices) > 1 and (tensor in matrices or tensor in evaluation.in_layers))
            if pieces := evaluation.pieces.pop(tensor, None):
                parts.append(Products.joined(pieces, evaluation.count))
            elif size:
                parts.append(Products(*(h.flat.new_zeros(evaluation.count, 0, width) for width in (size, 1))))
        masks = free.flat.bool(), (weights.flat * free.flat).bool()
        return Model(self.loss(decays), self.residuals(), Jacobian(parts), h.flat, p.flat, *masks)


def _differ(gradient: Tensor | None, before: Tensor) -> bool:
    return gradient is None or not torch.allclose(gradient.to_dense(), before.to_dense(), 0, 0, equal_nan=True)


def _too_large(fault: str) -> ClosureError:
    return ClosureError(
        f"{fault}, LevenbergMarquardt would need more than its limit of 2 GB for one matrix. "
        "Use fewer points or a smaller model, or use SSBroyden."
    )


def _listed(tensors: Any) -> list[Any]:
    return [tensors] if isinstance(tensors, Tensor) else list(tensors)
