"""The objective and its gradient: a weighted mean of batches' losses over all ranks, and the regularizer."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from pytorch_lightning.utilities.seed import isolate_rng
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from sdlbfgs.lightning.process_group import ProcessGroup
from sdlbfgs.lightning.quiet import Quiet
from sdlbfgs.optim.core.side_effects import RandomState
from sdlbfgs.optim.least_squares.base import LeastSquaresOptimizer

COUNT_BASE = 4096  # a count crosses between ranks as two digits, since float32 is exact only up to 2**24


class Piece(NamedTuple):
    """One forward pass of a gradient. A rank whose share of a batch is empty has a piece of size 0."""

    batch: Any
    size: int
    weight: float  # of its mean loss in the objective
    seed: int | None = None  # for what the module draws at random outside torch


Pieces = Callable[[], Iterable[Piece]]  # gives the same examples in each call
Closure = Callable[[], float | None]  # None means that the module skipped the batch
Observer = Callable[[Piece, float, Any], None]  # of each piece, its loss and its outputs


@dataclass
class Count:
    """The SFO calls so far, which are the gradients of single examples on all ranks."""

    sfo: int = 0


@dataclass
class Tally:
    """What this rank has added to the gradient that is being computed."""

    value: float = 0.0
    weight: float = 0.0
    examples: int = 0
    has_regularizer: bool = False


class Objective:
    """Computes the objective of a `ClosureModule`, and leaves its gradient in each `.grad`.

    With a `count` it serves training: it counts the SFO calls, and uses the trainer's precision and backward hooks.
    Without one it serves evaluation.
    """

    def __init__(self, module: Any, l2: float, count: Count | None) -> None:
        self.module = module
        self.trainer = module.trainer
        self.l2 = l2
        self.ranks = ProcessGroup(self.trainer.global_rank, self.trainer.world_size)
        self.quiet = Quiet(module, self.trainer.callbacks)
        self.calls = 0  # of this step's closures
        self.after_call: Callable[[float | None], None] = lambda value: None
        self.after_snapshot: Callable[[float | None], None] = lambda value: None
        self.clock: AbstractContextManager = nullcontext()  # which runs during a snapshot
        self.creates_graph = False  # whether each `.grad` can be differentiated again
        self._count = count
        self._parameters: list[Tensor] = list(module.parameters())
        self._precision = self.trainer.precision_plugin
        self._scaler = self.trainer.scaler if count else None
        self._needs_graph = False
        self._tally = Tally()

    @property
    def weights(self) -> list[Tensor]:
        """The parameters that are trained now. A callback may freeze or thaw some at any time."""
        return [parameter for parameter in self._parameters if parameter.requires_grad]

    @property
    def backward_options(self) -> dict[str, bool]:
        """The keywords for `loss.backward`."""
        return {"create_graph": True} if self.creates_graph else {}

    def differentiable(self) -> AbstractContextManager:
        """Returns the context for a training batch's forward and backward pass."""
        return _twice_differentiable() if self.creates_graph else nullcontext()

    def for_evaluation(self, l2: float) -> "Objective":
        """Returns the same objective with this regularizer, for gradients that are not counted."""
        return type(self)(self.module, l2, None)

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """Sets evaluation mode, in which the module logs nothing and takes no random number from training."""
        modes = [(each, each.training) for each in self.module.modules()]
        random_state = RandomState(self._parameters[0].device)
        has_cudnn = torch.backends.cudnn.enabled
        if any(isinstance(each, nn.RNNBase) for each, _ in modes):
            torch.backends.cudnn.enabled = False  # it takes no backward pass through those in evaluation mode
        self.module.eval()
        try:
            with self.quiet, isolate_rng(include_cuda=False):
                yield
        finally:
            torch.backends.cudnn.enabled = has_cudnn
            random_state.restore()
            for each, training in modes:
                each.training = training

    def suit(self, optimizer: torch.optim.Optimizer) -> None:
        """Hands the regularizer to an optimizer that reads the loss's graph, and would not find it there."""
        if isinstance(optimizer, LeastSquaresOptimizer):
            for group in optimizer.param_groups:
                group["weight_decay"] = 2 * self.l2 or group.get("weight_decay", 0)
            self.l2 = 0.0
            self._needs_graph = True

    def step_closure(self, pieces: Pieces) -> Closure:
        """Returns the closure of a new step."""
        self.calls = 0
        return self.closure(pieces)

    def closure(self, pieces: Pieces) -> Closure:
        """Returns a closure for the present step. Only a step's first call logs, since the others are trials."""
        return partial(self._call, pieces)

    def snapshot_closure(self, pieces: Pieces) -> Closure:
        """Returns a closure for a full gradient that is no part of a step."""

        def closure() -> float | None:
            with self.clock, self.quiet:
                value = self.compute(pieces())
            self.after_snapshot(value)
            return value

        return closure

    def compute(self, pieces: Iterable[Piece], observe: Observer | None = None) -> float | None:
        """Returns the objective on these pieces, and leaves its gradient. Returns None if all were skipped."""
        self._begin()
        for piece in pieces:
            self._add(piece, observe)
        return self._finish()

    def observe_losses(self, pieces: Iterable[Piece], observe: Observer) -> None:
        """Shows each piece's loss to the observer, and takes no gradient."""
        for piece in pieces:
            with torch.enable_grad(), self._forward_context():  # a loss may hold derivatives
                loss, outputs = self._loss_and_outputs(piece)
            if loss is not None:
                if loss.numel() != 1:
                    raise ValueError("the loss must be one number, the mean over the batch")
                observe(piece, loss.item(), outputs)

    def _call(self, pieces: Pieces) -> float | None:
        self.calls += 1
        with self.quiet if self.calls > 1 else nullcontext(), self.differentiable():
            value = self._compute_for_step(pieces())
            self.after_call(value)
        return value

    def _compute_for_step(self, pieces: Iterable[Piece]) -> float | None:
        return self.compute(pieces)

    def _begin(self) -> None:
        """Starts the gradient as the regularizer's, which saves a pass over it."""
        self._tally = Tally(has_regularizer=bool(self.l2) and not self.creates_graph)
        if not self._tally.has_regularizer:
            self._clear_gradients()
            return
        weights = self.weights
        self._tally.value, gradients = self._regularizer(weights, self.l2 / self.ranks.size)
        for weight, gradient in zip(weights, gradients, strict=True):
            weight.grad = gradient

    def _clear_gradients(self) -> None:
        for parameter in self._parameters:
            parameter.grad = None

    def _regularizer(self, weights: list[Tensor], l2: float) -> tuple[float, list[Tensor]]:
        gradients = [torch.mul(weight.detach(), 2 * l2) for weight in weights]
        first, *others = (torch.dot(flat, flat) for flat in map(Tensor.flatten, gradients))
        value = sum(others, first).item() / (4 * l2)
        if self._scaler:
            torch._foreach_mul_(gradients, self._scaler.get_scale())
        return value, gradients

    def _add(self, piece: Piece, observe: Observer | None = None) -> None:
        if not piece.size:
            return
        loss, outputs = self._add_gradient(piece)
        if loss is not None:
            mean = self._note(piece, loss)
            if observe:
                observe(piece, mean, outputs)

    def _add_gradient(self, piece: Piece) -> tuple[Tensor | None, Any]:
        """Adds the piece's weighted gradient to each `.grad`. Returns its mean loss, and the model's outputs."""
        is_mixed = self._count is not None and "mixed" in self._precision.precision
        if not (is_mixed or self._needs_graph or self.creates_graph) and self._has_closed_form(piece):
            with torch.no_grad():
                return self.module._add_closed_form(piece.batch, piece.weight)
        with torch.enable_grad():
            with self._forward_context():
                loss, outputs = self._loss_and_outputs(piece)
            if loss is not None:
                self._backward(loss if piece.weight == 1 else loss * piece.weight)
        return loss, outputs

    def _has_closed_form(self, piece: Piece) -> bool:
        is_all_trained = all(parameter.requires_grad for parameter in self._parameters)
        return is_all_trained and self.module._has_closed_form(piece.batch)

    def _loss_and_outputs(self, piece: Piece) -> tuple[Tensor | None, Any]:
        return self.module._loss_and_outputs(piece.batch)

    def _forward_context(self) -> AbstractContextManager:
        """Returns the trainer's precision as a context. An evaluation is never in mixed precision."""
        is_exempt = self._count is None and "mixed" in self._precision.precision
        return nullcontext() if is_exempt else self._precision.forward_context()

    def _backward(self, loss: Tensor) -> None:
        """Does what `manual_backward` does, but for DDP's all-reduce. One all-reduce in `_finish` serves all pieces."""
        if self._count is None:
            loss.backward()
            return
        loss = self._precision.pre_backward(loss, self.module)
        self._precision.backward(loss, self.module, None, **self.backward_options)
        self._precision.post_backward(loss, self.module)

    def _note(self, piece: Piece, loss: Tensor) -> float:
        mean = loss.item()
        self._tally.value += piece.weight * mean
        self._tally.weight += piece.weight
        self._tally.examples += piece.size
        return mean

    def _finish(self) -> float | None:
        """Adds up the ranks' shares, and counts them. Each example has its own weight on whichever rank it lies."""
        tally, self._tally = self._tally, Tally()
        weights = self.weights
        for weight in weights:
            if weight.grad is not None and weight.grad.is_sparse:
                weight.grad = weight.grad.to_dense()
        if self.ranks.size > 1:
            self._add_up_ranks(tally, weights)
        if self._count is not None:
            self._count.sfo += tally.examples
        if not tally.examples:
            self._clear_gradients()
            return None
        self._fill_gradients(weights)
        return self._as_mean(tally, weights)

    def _fill_gradients(self, weights: list[Tensor]) -> None:
        """Gives a parameter that had no part in the loss a gradient of zero."""
        for weight in weights:
            if weight.grad is None:
                weight.grad = torch.zeros_like(weight)

    def _add_up_ranks(self, tally: Tally, weights: list[Tensor]) -> None:
        gradients = [torch.zeros_like(weight) if weight.grad is None else weight.grad.data for weight in weights]
        numbers = [tally.value, tally.weight, *divmod(tally.examples, COUNT_BASE)]
        numbers += [weight.grad is not None for weight in weights]
        message = torch.cat([*map(Tensor.flatten, gradients), gradients[0].new_tensor(numbers)])
        *sums, totals = self.ranks.add_up(message).split([*map(Tensor.numel, gradients), len(numbers)])
        tally.value, tally.weight, high, low, *users = totals.tolist()
        tally.examples = round(high) * COUNT_BASE + round(low)
        for weight, gradient, total, is_used in zip(weights, gradients, sums, users, strict=True):
            gradient.copy_(total.view_as(gradient))
            if weight.grad is None and is_used:
                weight.grad = gradient

    def _as_mean(self, tally: Tally, weights: list[Tensor]) -> float:
        """Divides by the pieces' weight unless that is 1, and adds what is then missing of the regularizer.

        It changes each `.grad` through `.data`, since our optimizers would take a visible change for clipping.
        """
        divisor = 1.0 if abs(tally.weight - 1) < 1e-6 else tally.weight
        if self.creates_graph:
            return tally.value / divisor + self._finish_in_graph(weights, divisor)
        if divisor != 1:
            torch._foreach_div_([weight.grad.data for weight in weights if weight.grad is not None], divisor)
        missing = self.l2 * (1 - tally.has_regularizer / divisor)
        if not missing:
            return tally.value / divisor
        value, gradients = self._regularizer(weights, missing)
        for weight, gradient in zip(weights, gradients, strict=True):
            if weight.grad is None:
                weight.grad = gradient
            else:
                weight.grad.data.add_(gradient)
        return tally.value / divisor + value

    @torch.enable_grad()
    def _finish_in_graph(self, weights: list[Tensor], divisor: float) -> float:
        """Divides each gradient and adds the regularizer's, where autograd sees it. Returns the regularizer."""
        for weight in weights:
            if weight.grad is not None:
                weight.grad = weight.grad / divisor + 2 * self.l2 * weight
            elif self.l2:
                weight.grad = 2 * self.l2 * weight
        return self._regularizer(weights, self.l2)[0] if self.l2 else 0.0


@contextmanager
def _twice_differentiable() -> Iterator[None]:
    """Keeps torch from the fused kernels for attention and recurrent layers, which have no second derivative."""
    with sdpa_kernel(SDPBackend.MATH), torch.backends.cudnn.flags(enabled=False), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Using backward.. with create_graph")  # each step clears the gradients
        yield
