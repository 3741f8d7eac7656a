"""The base class of the built-in models, whose batch is a pair of inputs and targets."""

from typing import Any

import torch
from torch import Tensor

from sdlbfgs.lightning.module import ClosureModule

SupervisedBatch = tuple[Any, Any]  # inputs and targets
_METHODS_OF_THE_LOSS = ("forward", "criterion", "loss")


class SupervisedModule(ClosureModule):
    """A module whose loss compares `forward(inputs)` with the targets. A subclass gives `forward` and `criterion`."""

    chunk_size: int | None = None  # the most examples in one forward pass of a full gradient, if it needs a limit

    def criterion(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """Returns the mean loss of these outputs."""
        raise NotImplementedError

    def classify(self, outputs: Tensor) -> Tensor:
        """Returns the class that each output stands for."""
        return outputs.argmax(dim=-1)

    def loss(self, batch: SupervisedBatch) -> Tensor:
        """Returns the batch's mean loss, without the regularizer.

        Args:
            batch: The inputs and the targets.
        """
        return self._supervise(batch)[0]

    def _supervise(self, batch: SupervisedBatch) -> tuple[Tensor, Any]:
        """Returns the batch's mean loss and the outputs, from one forward pass."""
        inputs, targets = batch
        outputs = self(inputs)
        return self.criterion(outputs, targets), outputs

    def _loss_and_outputs(self, batch: SupervisedBatch) -> tuple[Tensor | None, Any]:
        if type(self).loss is SupervisedModule.loss:
            return self._supervise(batch)
        return super()._loss_and_outputs(batch)

    def _predicted_and_true(self, batch: SupervisedBatch, outputs: Any) -> tuple[Tensor, Tensor] | None:
        """Returns the classes that an accuracy compares, if there are any."""
        targets = batch[1]
        return None if targets.is_floating_point() else (self.classify(outputs), targets)

    def _log_quality(self, part: str, batch: SupervisedBatch) -> None:
        super()._log_quality(part, batch)
        classes = self._predicted_and_true(batch, self(batch[0]))
        if classes:
            self.log(f"{part}_accuracy", torch.eq(*classes).float().mean(), sync_dist=True)


def closed_form_holds(module: SupervisedModule, owner: type[SupervisedModule], batch: SupervisedBatch) -> bool:
    """Tells whether the closed form in the class `owner` gives this module's gradient on this batch.

    It does not if a subclass has changed the loss, or if the inputs are one of torch's sparse tensors.
    """
    actual = type(module)
    has_same_loss = actual is owner or all(
        getattr(actual, name) is getattr(owner, name) for name in _METHODS_OF_THE_LOSS
    )
    return has_same_loss and getattr(batch[0], "layout", torch.strided) == torch.strided


def gradient_of(weight: Tensor) -> Tensor:
    """Returns the weight's `.grad` for a closed form to add to, and makes one of zeros if there is none."""
    if weight.grad is None:
        weight.grad = torch.zeros_like(weight)
    return weight.grad
