"""The base of our Lightning modules: manual optimization round an optimizer that calls a closure."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from pytorch_lightning import LightningModule
from torch import Tensor
from torch.optim import Optimizer

from sdlbfgs.lightning.objective import Count, Objective
from sdlbfgs.lightning.training import Training
from sdlbfgs.optim.core.refusals import check_not_negative
from sdlbfgs.optim.core.side_effects import without_autocast
from sdlbfgs.optim.optimizers import SdLBFGSVR

MakeOptimizer = Callable[[Iterable[Tensor]], Optimizer]


class ClosureModule(LightningModule):
    """A Lightning module that minimizes the mean of `loss(batch)`, plus `l2` times the parameters' squared norm.

    A subclass defines `loss`. An optimizer with variance reduction gets a snapshot over the training loader at the
    start of each epoch. The module logs `sfo`, which is the number of per-example gradients so far.

    Args:
        optimizer: A function that makes the optimizer from the parameters, such as an optimizer's class or a
            `functools.partial` of one.
        l2: The weight of the parameters' squared norm in the objective.
        capture: Whether to replay each step as a CUDA graph. A step that cannot be captured is then an error that
            says why. On a CPU it has no effect.

    Examples:
        >>> from functools import partial
        >>> from pytorch_lightning import Trainer
        >>> class Mean(ClosureModule):
        ...     def __init__(self):
        ...         super().__init__(optimizer=partial(SdLBFGSVR, lr=0.5))
        ...         self.centre = torch.nn.Parameter(torch.zeros(()))
        ...     def loss(self, batch):
        ...         return (batch - self.centre).square().mean()
        >>> module = Mean()
        >>> trainer = Trainer(max_epochs=10, logger=False, enable_checkpointing=False, enable_progress_bar=False,
        ...                   enable_model_summary=False)
        >>> trainer.fit(module, torch.utils.data.DataLoader(torch.arange(10.0), batch_size=2))
        >>> round(module.centre.item(), 3)
        4.5
    """

    capture = False

    def __init__(self, optimizer: MakeOptimizer = SdLBFGSVR, l2: float = 0.0, capture: bool = False) -> None:
        check_not_negative("l2", l2)
        super().__init__()
        self.automatic_optimization = False
        self.optimizer = optimizer
        self.l2 = l2
        self.capture = capture
        self._count = Count()
        self._training: Training | None = None

    def loss(self, batch: Any) -> Tensor | None:
        """Returns the batch's mean loss without the regularizer, or `None` to skip the batch.

        A subclass must define it. One step may call it several times on the same batch, at different weights.

        Args:
            batch: A batch from the loader, on the module's device.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a method loss(self, batch) that returns the mean loss.")

    def configure_optimizers(self) -> Any:
        """Returns the optimizer that `optimizer` makes from the module's parameters.

        Override it to add a scheduler. The module steps any scheduler but `ReduceLROnPlateau`.
        """
        return self.optimizer(self.parameters())

    def training_step(self, batch: Any, batch_idx: int) -> Tensor | None:
        """Takes one step of the optimizer, after a snapshot if one is due.

        With `SdLBFGSVR`, these are the inner and the outer loop of the paper's Algorithm 4.1.

        Args:
            batch: The examples of this step.
            batch_idx: The batch's number within its epoch.

        Returns:
            What the optimizer's step returns: the batch's objective, or `None` if `loss` skipped the batch.
        """
        training = self._present_training()
        with without_autocast(self.device):  # mixed precision is for the loss, and would ruin the optimizer's algebra
            # The outer loop: the full gradient at a snapshot of the weights.
            if training.snapshot_is_due(batch_idx):
                training.optimizer.snapshot(training.objective.snapshot_closure(training.everything))
            # The inner loop: one step, which evaluates the same batch at each point that it needs.
            loss = training.step(training.pieces_of(batch))
        # The count: each call of a closure has added its examples to `sfo`, and Lightning now gets the step.
        self._advance_global_step()
        training.show_count()
        self._step_schedulers()
        return None if loss is None else torch.as_tensor(loss)

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        """Logs the batch's loss, without the regularizer, as `val_loss`.

        Args:
            batch: A batch from a validation loader.
            batch_idx: The batch's number within its loader.
            dataloader_idx: The loader's number, if there are several.
        """
        self._log_quality("val", batch)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        """Logs the batch's loss, without the regularizer, as `test_loss`.

        Args:
            batch: A batch from a test loader.
            batch_idx: The batch's number within its loader.
            dataloader_idx: The loader's number, if there are several.
        """
        self._log_quality("test", batch)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Adds the count `sfo` to a checkpoint.

        Args:
            checkpoint: The dictionary that Lightning is about to save.
        """
        checkpoint["sfo"] = self._count.sfo

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Restores the count `sfo` from a checkpoint that has one.

        Args:
            checkpoint: The dictionary that Lightning has loaded.
        """
        self._count.sfo = checkpoint.get("sfo", self._count.sfo)

    def __setattr__(self, name: str, value: Any) -> None:
        """Sets an attribute. The running hook's name skips torch's checks, since Lightning sets it 20 times a step."""
        if name == "_current_fx_name":
            vars(self)[name] = value
        else:
            super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        """Leaves out what belongs to a trainer, as Lightning leaves out the trainer itself."""
        return super().__getstate__() | {"_training": None}

    def _train_with(self, training: Training) -> None:
        """Lets `sdlbfgs-train` bring its own method and batches, and its own count with the budget."""
        self._training = training
        self._count = training.objective.count

    def _present_training(self) -> Training:
        """Returns what the module trains with, and makes it anew for each stock `Trainer`."""
        if self._training is None or self._training.objective.trainer is not self.trainer:
            training = Training(Objective(self, self.l2, self._count))
            training.objective.adapt_to(training.optimizer)
            if self.capture:
                training.capture(is_required=True)
            self._training = training
        return self._training

    def _advance_global_step(self) -> None:
        """Does the counting of Lightning's wrapper round an optimizer, which a replayed step would not pass through."""
        progress = self.trainer.fit_loop.epoch_loop.manual_optimization.optim_step_progress
        progress.increment_ready()
        progress.increment_completed()

    def _step_schedulers(self) -> None:
        """Steps the schedulers of a subclass's `configure_optimizers`, which Lightning leaves to a manual module."""
        for config in self.trainer.lr_scheduler_configs:
            is_due = config.interval == "step" or self.trainer.is_last_batch
            if is_due and not isinstance(config.scheduler, torch.optim.lr_scheduler.ReduceLROnPlateau):
                config.scheduler.step()

    def _log_quality(self, part: str, batch: Any) -> None:
        """Logs the metrics of a batch of the part "val" or "test"."""
        loss = self.loss(batch)
        if loss is not None:
            self.log(f"{part}_loss", loss, sync_dist=True)

    def _loss_and_outputs(self, batch: Any) -> tuple[Tensor | None, Any]:
        """Returns the mean loss, and the outputs from which an accuracy or an error can be found."""
        return self.loss(batch), None

    def _has_closed_form(self, batch: Any) -> bool:
        """Tells whether the module has an `_add_closed_form` that gives this batch's gradient without autograd."""
        return False
