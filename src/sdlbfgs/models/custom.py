"""The user's plain `nn.Module` and its loss, as a Lightning module."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import torch
from lightning_utilities import apply_to_collection
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy, mse_loss

from sdlbfgs.data.batches import SparseRows
from sdlbfgs.errors import UserError
from sdlbfgs.lightning.supervised import SupervisedBatch, SupervisedModule

Loss = Callable[[Any, Any], Tensor]
IGNORED_LABEL = -100  # the default `ignore_index` of torch's losses


def copied(batch: Any) -> Any:
    """Returns a copy of a batch, for code of the user's that may change it in place while a step needs it again."""
    return apply_to_collection(batch, Tensor, Tensor.clone)


def loss_in(result: Any) -> Any:
    """Returns the key or the member `loss` of what a module has returned, or else the result itself."""
    return result.get("loss") if isinstance(result, Mapping) else getattr(result, "loss", result)


def classes_of(outputs: Tensor, targets: Tensor) -> Tensor:
    """Returns the predicted classes, in the shape of the targets.

    A single output for each target is the logit of class 1. Several lie along the last dimension, or else the second.
    """
    if outputs.numel() == targets.numel():
        return (outputs.reshape(targets.shape) > 0).long()
    return outputs.argmax(dim=-1 if outputs.shape[:-1] == targets.shape else 1)


class CustomModel(SupervisedModule):
    """Trains a module that has no `training_step`, on the user's loss or else on the one that suits the targets."""

    def __init__(self, module: nn.Module, loss: Loss | None, l2: float) -> None:
        super().__init__(l2=l2)
        self.module = module
        self._loss = loss

    def forward(self, inputs: Any) -> Any:
        """Calls the user's module. Several inputs become its arguments, if its signature takes them so."""
        if isinstance(inputs, SparseRows):
            return self.module(inputs.to_torch())
        if isinstance(inputs, Tensor):
            return self.module(inputs)
        inputs = copied(inputs)
        arguments, keywords = ((), inputs) if isinstance(inputs, Mapping) else (inputs, {})
        try:
            inspect.signature(self.module.forward).bind(*arguments, **keywords)
        except (TypeError, ValueError):
            return self.module(inputs)
        return self.module(*arguments, **keywords)

    def criterion(self, outputs: Any, targets: Any) -> Tensor:
        if not (isinstance(outputs, Tensor) and isinstance(targets, Tensor)):
            if self._loss is None:
                raise ValueError("without a model.loss, the outputs and the targets must each be a tensor")
            return self._loss(outputs, targets)
        if outputs.numel() == targets.numel():
            default = mse_loss if targets.is_floating_point() else binary_cross_entropy_with_logits
            outputs = outputs.reshape(targets.shape)  # or a column of outputs would broadcast against a row of targets
            targets = targets.to(next(self.parameters()).dtype)
            return (self._loss or default)(outputs, targets)
        if self._loss is None and targets.is_floating_point():
            raise ValueError(f"the outputs have shape {list(outputs.shape)}, and the targets {list(targets.shape)}")
        is_cross_entropy = self._loss is None or isinstance(self._loss, nn.CrossEntropyLoss)
        if is_cross_entropy and outputs.shape[:-1] == targets.shape:
            # A sequence has its logits last, and torch wants them second.
            outputs = outputs.flatten(0, -2)
            targets = targets.flatten().long()
        return (self._loss or cross_entropy)(outputs, targets)

    def classify(self, outputs: Tensor) -> Tensor:
        return classes_of(outputs, torch.empty(len(outputs)))

    def check_outputs(self, batch: SupervisedBatch, num_classes: int) -> None:
        """Raises unless the default loss gets an output for each class."""
        inputs, targets = batch
        if self._loss is None and num_classes > 2 and targets.dim() == 1:
            width = self(inputs)[0].numel()
            if num_classes > max(2, width):
                raise ValueError(f"it gives {width} outputs for {num_classes} classes")

    def _supervise(self, batch: SupervisedBatch) -> tuple[Tensor, Any]:
        inputs, targets = batch
        outputs = self(inputs)
        if targets is not None:
            return self.criterion(outputs, targets), outputs
        if self._loss:
            return self._loss(outputs, inputs), outputs
        loss = loss_in(outputs)
        if not (isinstance(loss, Tensor) and loss.numel() == 1):
            raise UserError(
                "The examples have no targets, so the model must give the loss. Return it from forward or from a "
                "LightningModule's training_step, or set model.loss to a function of the outputs and the batch."
            )
        return loss, outputs

    def _predicted_and_true(self, batch: SupervisedBatch, outputs: Any) -> tuple[Tensor, Tensor] | None:
        targets = batch[1]
        if not isinstance(outputs, Tensor) or not isinstance(targets, Tensor) or targets.is_floating_point():
            return None
        if outputs.numel() != targets.numel() and outputs.dim() != targets.dim() + 1:
            return None
        is_counted = targets != getattr(self._loss, "ignore_index", IGNORED_LABEL)
        return classes_of(outputs, targets)[is_counted], targets[is_counted]
