"""The user's own module and loss."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import torch
from lightning_utilities import apply_to_collection
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy, mse_loss

from sdlbfgs.data.batches import FIXED_DRAW, Batch, Request, SparseRows
from sdlbfgs.data.loaders import own_methods
from sdlbfgs.errors import UserError, reason_and_place
from sdlbfgs.models.base import Problem

Loss = Callable[[Any, Any], Tensor]


def copied(batch: Any) -> Any:
    """The user's code may change a batch in place, and a step may need it again."""
    return apply_to_collection(batch, Tensor, Tensor.clone)


def loss_in(result: Any) -> Any:
    return result.get("loss") if isinstance(result, Mapping) else getattr(result, "loss", result)


def classes_of(outputs: Tensor, targets: Tensor) -> Tensor:
    """One output for each target is a logit. Of several, the classes lie last, or else second as torch has them."""
    if outputs.numel() == targets.numel():
        return (outputs.reshape(targets.shape) > 0).long()
    return outputs.argmax(dim=-1 if outputs.shape[:-1] == targets.shape else 1)


class CustomModel(Problem):
    def __init__(self, module: nn.Module, loss: Loss | None, l2: float) -> None:
        super().__init__(l2)
        self.module, self._loss = module, loss

    def forward(self, inputs: Any) -> Any:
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

    def loss_on(self, batch: Batch) -> tuple[Tensor, Any]:
        outputs = self(batch.inputs)
        if batch.targets is not None:
            return self.loss(outputs, batch.targets), outputs
        loss = self._loss(outputs, batch.inputs) if self._loss else loss_in(outputs)
        if not self._loss and not (isinstance(loss, Tensor) and loss.numel() == 1):
            raise UserError(
                "The examples have no targets, so the model must give the loss. Return it from forward or from a "
                "LightningModule's training_step, or set model.loss to a function of the outputs and the batch."
            )
        return loss, outputs

    def loss(self, outputs: Any, targets: Any) -> Tensor:
        if not (isinstance(outputs, Tensor) and isinstance(targets, Tensor)):
            if self._loss is None:
                raise ValueError("without a model.loss, the outputs and the targets must each be a tensor")
            return self._loss(outputs, targets)
        if outputs.numel() == targets.numel():  # or a column of outputs would broadcast against a row of targets
            default = mse_loss if targets.is_floating_point() else binary_cross_entropy_with_logits
            return (self._loss or default)(outputs.reshape(targets.shape), targets.to(self.weights[0].dtype))
        if self._loss is None and targets.is_floating_point():
            raise ValueError(f"the outputs have shape {list(outputs.shape)}, and the targets {list(targets.shape)}")
        is_torchs = self._loss is None or isinstance(self._loss, nn.CrossEntropyLoss)
        if is_torchs and outputs.shape[:-1] == targets.shape:  # a sequence, perhaps
            outputs, targets = outputs.flatten(0, -2), targets.flatten().long()
        return (self._loss or cross_entropy)(outputs, targets)

    def classify(self, outputs: Tensor) -> Tensor:
        return classes_of(outputs, torch.empty(len(outputs)))

    def predicted_and_true(self, batch: Batch, outputs: Any) -> tuple[Tensor, Tensor] | None:
        targets = batch.targets
        if not isinstance(outputs, Tensor) or not isinstance(targets, Tensor) or targets.is_floating_point():
            return None
        if outputs.numel() != targets.numel() and outputs.dim() != targets.dim() + 1:
            return None
        return classes_of(outputs, targets), targets

    def unused(self) -> list[str]:
        return [name for name in own_methods(self.module) if name != "forward"]

    def prepare(self) -> None:
        """Tries two examples first, so that a model that does not suit the data is refused before any work."""
        super().prepare()
        batch = next(self.train_examples.read([Request(slice(0, min(2, len(self.train_examples))), FIXED_DRAW)]))
        try:
            with self.evaluating(), torch.enable_grad():
                self._try(batch)
        except UserError:
            raise
        except Exception as error:
            shape = self.dataset.preprocessing.shape
            raise UserError(
                f"The model and its loss fail on {f'inputs of shape {shape}' if shape else 'the first examples'} "
                f"({reason_and_place(error)}). Change the model's config to suit the data."
            ) from error

    def _try(self, batch: Batch) -> None:
        classes = len(self.dataset.classes or ())
        if self._loss is None and classes > 2 and batch.targets.dim() == 1:
            outputs = self(batch.inputs)
            if classes > max(2, outputs[0].numel()):
                raise ValueError(f"it gives {outputs[0].numel()} outputs for {classes} classes")
        if self.loss_on(batch)[0].numel() != 1:
            raise ValueError("the loss must be one number, the mean over the batch")
