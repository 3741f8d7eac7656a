"""The objective and its gradient: a weighted mean of batches' losses over all ranks, and the regularizer."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from pytorch_lightning.utilities.seed import isolate_rng
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from sdlbfgs.lightning.examples import Piece, Pieces
from sdlbfgs.lightning.gradients import Tally, add_up_ranks, as_number, regularizer, take_mean, take_mean_in_graph
from sdlbfgs.lightning.keeper import Keeper
from sdlbfgs.lightning.process_group import ProcessGroup
from sdlbfgs.lightning.quiet import Quiet
from sdlbfgs.optim.core.side_effects import RandomState
from sdlbfgs.optim.least_squares.base import LeastSquaresOptimizer

Loss = float | Tensor | None  # it stays a tensor on a device, and None means that the module skipped the batch
Closure = Callable[[], Loss]
Observer = Callable[[Piece, float, Any], None]  # is shown each piece, with its mean loss and the model's outputs


@dataclass
class Count:
    """The SFO calls so far, which are the gradients of single examples on all ranks."""

    sfo: int = 0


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
        self.after_call: Callable[[Loss], None] = lambda value: None
        self.after_snapshot: Callable[[Loss], None] = lambda value: None
        self.clock: AbstractContextManager = nullcontext()  # is entered for the time of a snapshot
        self.creates_graph = False  # whether each `.grad` can be differentiated again
        self.count = count or Count()
        self.is_for_training = count is not None
        self.keeper: Keeper | None = None  # for a module of the user's, whose loss may change it
        self.keeps_trials_apart = False  # which pays only if a step calls its closure again
        self.has_dropped_a_piece = False  # in the last evaluation, since its loss was not finite
        self.held: list[Tensor] = list(module.parameters())  # by the optimizer
        self._parameters = list(self.held)
        self._precision = self.trainer.precision_plugin
        self._scaler = self.trainer.scaler if count else None
        self._needs_graph = False  # whether the optimizer reads the loss's graph, which a closed form lacks
        self._tally = Tally()

    @property
    def weights(self) -> list[Tensor]:
        """The parameters that are trained now. A callback may freeze or thaw some at any time."""
        return [parameter for parameter in self.held if parameter.requires_grad]

    @property
    def backward_options(self) -> dict[str, bool]:
        """The keywords for `loss.backward`."""
        return {"create_graph": True} if self.creates_graph else {}

    def differentiable(self) -> AbstractContextManager:
        """Returns the context for a training batch's forward and backward pass."""
        return _twice_differentiable() if self.creates_graph else nullcontext()

    def for_evaluation(self, l2: float) -> "Objective":
        """Returns the same objective with this regularizer, for gradients that are not counted."""
        objective = type(self)(self.module, l2, None)
        objective.keeper = self.keeper
        objective.held = self.held
        return objective

    @contextmanager
    def evaluating(self, modes: dict[nn.Module, bool] | None = None) -> Iterator[None]:
        """Sets evaluation mode, or these modes. The module logs nothing, and is then as it was, with no gradient."""
        before = {each: each.training for each in self.module.modules()}
        random_state = RandomState(self._parameters[0].device)
        cudnn_was_enabled = torch.backends.cudnn.enabled
        if modes is None:
            if any(isinstance(each, nn.RNNBase) for each in before):
                torch.backends.cudnn.enabled = False  # cuDNN cannot differentiate a recurrent layer in evaluation mode
            self.module.eval()
        for each, training in (modes or {}).items():
            each.training = training
        self.has_dropped_a_piece = False
        try:
            with self._leaving_no_trace(), self.quiet, isolate_rng(include_cuda=False):
                yield
        finally:
            self._clear_gradients()
            torch.backends.cudnn.enabled = cudnn_was_enabled
            random_state.restore()
            for each, training in before.items():
                each.training = training

    def apart(self, pieces: Iterable[Piece]) -> Iterable[Piece]:
        """Returns the pieces of a snapshot or an evaluation, each of which finds the module as the first does."""
        return self.keeper.each_from_here(pieces) if self.keeper else pieces

    def _leaving_no_trace(self) -> AbstractContextManager:
        return self.keeper.apart() if self.keeper else nullcontext()

    def adapt_to(self, optimizer: torch.optim.Optimizer) -> None:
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

        def closure() -> Loss:
            with self.clock, self._leaving_no_trace(), self.quiet:
                value = self.compute(self.apart(pieces()))
            self.after_snapshot(value)
            return value

        return closure

    def compute(self, pieces: Iterable[Piece], observe: Observer | None = None) -> Loss:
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

    def _call(self, pieces: Pieces) -> Loss:
        """Makes one call of a step's closure."""
        self.calls += 1
        if self.calls == 1:
            self._before_first_call()
            return self._compute_and_tell(pieces)
        with self.keeper.trial() if self.keeps_trials_apart and self.keeper else nullcontext(), self.quiet:
            return self._compute_and_tell(pieces)

    def _before_first_call(self) -> None:
        if self.keeps_trials_apart and self.keeper:
            self.keeper.before_first_call()

    def _compute_and_tell(self, pieces: Pieces) -> Loss:
        with self.differentiable():
            value = self._compute_for_step(pieces())
            self.after_call(value)
        return value

    def _compute_for_step(self, pieces: Iterable[Piece]) -> Loss:
        """Computes the objective for a step's closure. A subclass sends this through Lightning's own closure."""
        return self.compute(pieces)

    def _begin(self) -> None:
        """Starts the gradient as the regularizer's, which saves a pass over it."""
        self._tally = Tally(has_regularizer=bool(self.l2) and not self.creates_graph)
        if not self._tally.has_regularizer:
            self._clear_gradients()
            return
        weights = self.weights
        self._tally.value, gradients = regularizer(weights, self.l2 / self.ranks.size, self._scaler)
        for weight, gradient in zip(weights, gradients, strict=True):
            weight.grad = gradient

    def _clear_gradients(self) -> None:
        for parameter in self._parameters:
            parameter.grad = None

    def _add(self, piece: Piece, observe: Observer | None = None) -> None:
        """Adds a piece to the gradient and to the tally, unless it is empty or the module skips it."""
        if not piece.size:
            return
        loss, outputs = self._add_gradient(piece)
        if loss is not None:
            mean = self._note(piece, loss)
            if observe:
                observe(piece, float(mean), outputs)

    def _add_gradient(self, piece: Piece) -> tuple[Tensor | None, Any]:
        """Adds the piece's weighted gradient to each `.grad`. Returns its mean loss, and the model's outputs."""
        is_mixed = self.is_for_training and "mixed" in self._precision.precision
        needs_autograd = is_mixed or self._needs_graph or self.creates_graph
        if not needs_autograd and self._has_closed_form(piece):
            with torch.no_grad():
                return self.module._add_closed_form(piece.batch, piece.weight)
        with torch.enable_grad():
            with self._forward_context():
                loss, outputs = self._loss_and_outputs(piece)
            if loss is not None:
                self._backward(loss if piece.weight == 1 else loss * piece.weight)
        return loss, outputs

    def _has_closed_form(self, piece: Piece) -> bool:
        is_all_trained = len(self.weights) == len(self._parameters)
        return is_all_trained and self.module._has_closed_form(piece.batch)

    def _loss_and_outputs(self, piece: Piece) -> tuple[Tensor | None, Any]:
        return self.module._loss_and_outputs(piece.batch)

    def _forward_context(self) -> AbstractContextManager:
        """Returns the trainer's precision as a context. An evaluation is never in mixed precision."""
        is_exempt = not self.is_for_training and "mixed" in self._precision.precision
        return nullcontext() if is_exempt else self._precision.forward_context()

    def _backward(self, loss: Tensor) -> None:
        """Does the work of `manual_backward` without DDP's all-reduce, since one in `_finish` serves all the pieces."""
        if not self.is_for_training:
            loss.backward()
            return
        loss = self._precision.pre_backward(loss, self.module)
        self._precision.backward(loss, self.module, None, **self.backward_options)
        self._precision.post_backward(loss, self.module)

    def _note(self, piece: Piece, loss: Tensor) -> float | Tensor:
        """Adds a piece's loss to the tally, and returns that loss. Only an evaluation waits for a device's."""
        mean = as_number(loss) if self.is_for_training else loss.item()
        self._tally.value += mean if piece.weight == 1 else piece.weight * mean
        self._tally.weight += piece.weight
        self._tally.examples += piece.size
        return mean

    def _finish(self) -> Loss:
        """Adds up the ranks' shares, counts their examples, and returns the objective, or None if there were none."""
        tally = self._tally
        self._tally = Tally()
        weights = self.weights
        for weight in weights:
            if weight.grad is not None and weight.grad.is_sparse:
                weight.grad = weight.grad.to_dense()
        if self.ranks.size > 1:
            add_up_ranks(tally, weights, self.ranks)
        self.count.sfo += tally.examples
        if not tally.examples:
            self._clear_gradients()
            return None
        self._fill_gradients(weights)
        if self.creates_graph:
            return take_mean_in_graph(tally, weights, self.l2)
        return take_mean(tally, weights, self.l2, self._scaler)

    def _fill_gradients(self, weights: list[Tensor]) -> None:
        """Gives a parameter that had no part in the loss a gradient of zero."""
        for weight in weights:
            if weight.grad is None:
                weight.grad = torch.zeros_like(weight)


@contextmanager
def _twice_differentiable() -> Iterator[None]:
    """Keeps torch from the fused kernels for attention and recurrent layers, which have no second derivative."""
    with sdpa_kernel(SDPBackend.MATH), torch.backends.cudnn.flags(enabled=False), warnings.catch_warnings():
        # torch warns of a leak through the gradients' graphs, but each step clears the gradients.
        warnings.filterwarnings("ignore", "Using backward.. with create_graph")
        yield
