"""The objective of the user's own Lightning module, whose `training_step` or `loss` gives a batch's loss."""

import inspect
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from sdlbfgs.data.workers import seed_numpy_and_python
from sdlbfgs.errors import UserError
from sdlbfgs.lightning.examples import Piece
from sdlbfgs.lightning.gradients import Tally
from sdlbfgs.lightning.objective import Count, Loss, Objective
from sdlbfgs.models.custom import copied, loss_in
from sdlbfgs.optim.core.side_effects import RandomState
from sdlbfgs.training.loop import internals
from sdlbfgs.training.loop.class_losses import ClassLosses

NO_PIECE = Piece(None, 0, 0.0)
_TRIED_INDICES = 4  # the values of `batch_idx` to try on a module that skips batches by their index


class OwnLossObjective(Objective):
    """The objective of a `ClosureModule` whose `loss` the user wrote."""

    _method_name = "loss"

    def _loss_and_outputs(self, piece: Piece) -> tuple[Tensor | None, Any]:
        """Returns the loss, and in place of the outputs what an evaluation has seen of the module's class losses."""
        watch = ClassLosses()
        with nullcontext() if self.is_for_training or self.module._compiler_ctx else watch:
            return self._checked(self._own_loss(piece)), watch

    def _own_loss(self, piece: Piece) -> Any:
        return self.module.loss(self._fresh(piece))

    def _fresh(self, piece: Piece) -> Any:
        """Returns the batch as it was read, and seeds what the module may draw, as for mixup, alike in each call."""
        if piece.seed is not None:
            seed_numpy_and_python(piece.seed)
        return copied(piece.batch)

    def _checked(self, result: Any) -> Tensor | None:
        """Returns the loss in the module's result, or None for a skipped batch. It refuses any other result."""
        loss = loss_in(result)
        if result is None or (isinstance(loss, Tensor) and loss.requires_grad and loss.numel() == 1):
            return loss
        if loss is None:
            returned = "no loss"
        elif isinstance(loss, Tensor) and loss.numel() != 1:
            returned = "several numbers"
        else:
            returned = "a number with no gradient"
        raise UserError(
            f"{type(self.module).__name__}.{self._method_name} returned {returned}. "
            "Return the batch's mean loss as a tensor, or a dict that has it under 'loss'."
        )


class TrainingStepObjective(OwnLossObjective):
    """The objective of a module with automatic optimization.

    A call of a step's closure goes through Lightning's own closure, so the module's hooks run as they always do. That
    covers one batch. Any other examples of the call, and all of a snapshot, go to `training_step` directly.
    """

    _method_name = "training_step"

    def __init__(self, module: Any, l2: float, count: Count | None) -> None:
        super().__init__(module, l2, count)
        self.lightnings_closure: Callable[[], Any] = lambda: None
        self.present = NO_PIECE  # what Lightning's closure is to run on
        self.has_lightnings_batch = True  # False if the method has chosen other examples for the step
        self._batch_idx = 0
        self._runs = 0  # of Lightning's closure on its present batch
        self._earlier: list[tuple[Piece, int, RandomState]] = []  # the batches that a step has accumulated
        self._takes_index = len(inspect.signature(type(module).training_step).parameters) > 2

    def begin_batch(self, piece: Piece, batch_idx: int) -> None:
        """Takes note of the batch that Lightning is about to train on."""
        self.present = piece
        self._batch_idx = batch_idx
        self._runs = 0

    def training_step(self, run: Callable[..., Any], *rest: Any) -> Any:
        """Runs the module's `training_step` for Lightning's closure, and adds its loss to the tally."""
        piece = self.present
        accumulates = self.trainer.accumulate_grad_batches
        if self._batch_idx % accumulates == 0:  # where Lightning zeroes the gradients
            self._tally = Tally()
            self._earlier = []
            self._before_first_call()
        if accumulates > 1 and not self._runs:
            self._earlier.append((piece, self._batch_idx, RandomState(self.module.device)))
        self._runs += 1
        result = run(self._fresh(piece), *rest) if piece.size else None
        loss = self._checked(result)
        if loss is not None:
            self._note(piece, loss)
        elif self.ranks.size > 1:  # on several ranks Lightning refuses None, since its own all-reduce would then hang
            return torch.zeros((), device=self.module.device, requires_grad=True)
        return result

    def weighted(self, loss: Tensor) -> Tensor:
        """Gives the present piece its weight. Lightning has divided its loss by the number of accumulated batches."""
        factor = self.present.weight * self.trainer.accumulate_grad_batches
        return loss if factor == 1 else loss * factor

    def end_batch(self) -> None:
        """Runs Lightning's closure on no examples if the step needed no gradient, since Lightning insists on a call."""
        if not self._runs:
            self.present = NO_PIECE
            self.lightnings_closure()

    def settle(self) -> None:
        """Counts the gradients of batches that no step has followed, as when a hook has stopped the training."""
        if (self._runs or self._earlier) and not self.calls:
            self._finish()
        self._runs = 0
        self._earlier = []

    def _compute_for_step(self, pieces: Iterable[Piece]) -> Loss:
        if self._earlier and self.calls > 1:
            self._replay_earlier_batches()
        others = iter(pieces)
        self.present = next(others, NO_PIECE)
        runs_before = self._runs
        self.lightnings_closure()
        needs_own_run = self.calls > 1 or not self.has_lightnings_batch
        if needs_own_run and self._runs == runs_before:
            raise UserError(
                f"{type(self.module).__name__}.optimizer_step keeps the closure from the optimizer, which needs to "
                "call it. Write optimizer.step(closure=optimizer_closure) there."
            )
        if not self._tally.examples and not self.has_lightnings_batch:
            self._add(self.present)  # the module may have skipped it only for its `batch_idx`
        for piece in others:
            self._add(piece)
        return self._finish()

    def _replay_earlier_batches(self) -> None:
        """Computes again all that Lightning has accumulated before the step's last batch, with the same dropout."""
        self._begin()
        for number, (piece, batch_idx, random_state) in enumerate(self._earlier, start=1):
            self._batch_idx = batch_idx
            random_state.restore()
            if number < len(self._earlier):
                self._add(piece)

    def _begin(self) -> None:
        """Starts from no gradient. The regularizer's comes last, since Lightning would zero it."""
        self._tally = Tally()
        self._clear_gradients()

    def _fill_gradients(self, weights: list[Tensor]) -> None:
        """Leaves a parameter that had no part in the loss without a gradient, as Lightning does."""

    def _has_closed_form(self, piece: Piece) -> bool:
        return False

    def _loss_and_outputs(self, piece: Piece) -> tuple[Tensor | None, Any]:
        """Leaves a bad batch out of an evaluation, as an optimizer may leave it out of training."""
        loss, outputs = super()._loss_and_outputs(piece)
        is_dropped = not self.is_for_training and loss is not None and not loss.isfinite()
        self.has_dropped_a_piece |= is_dropped
        return None if is_dropped else loss, outputs

    def _own_loss(self, piece: Piece) -> Any:
        """Calls `training_step` directly.

        Examples that are no batch of the epoch must not be lost to a module that skips some values of `batch_idx`.
        So if it skips them, the next few values are tried.
        """
        result = None
        with internals.as_training_step(self.module):
            if not self._takes_index:
                return self.module.training_step(self._fresh(piece))
            for shift in range(_TRIED_INDICES):
                result = self.module.training_step(self._fresh(piece), self._batch_idx + shift)
                if result is not None or self._earlier:
                    break
        return result
