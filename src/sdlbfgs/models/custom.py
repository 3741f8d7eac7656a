"""The user's own module and loss."""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy, mse_loss

from sdlbfgs.data.batches import Inputs, SparseRows
from sdlbfgs.errors import UserError
from sdlbfgs.models.base import Problem

Loss = Callable[[Tensor, Tensor], Tensor]


class CustomModel(Problem):
    def __init__(self, module: nn.Module, loss: Loss | None, l2: float) -> None:
        super().__init__(l2)
        self.module, self._loss = module, loss

    def forward(self, inputs: Inputs) -> Tensor:
        return self.module(inputs.to_torch() if isinstance(inputs, SparseRows) else inputs)

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        if outputs.numel() == targets.numel():  # or a column of outputs would broadcast against a row of targets
            default = mse_loss if targets.is_floating_point() else binary_cross_entropy_with_logits
            return (self._loss or default)(outputs.reshape(targets.shape), targets.to(self.weights[0].dtype))
        if self._loss is None and targets.is_floating_point():
            raise ValueError(f"the outputs have shape {list(outputs.shape)}, and the targets {list(targets.shape)}")
        return (self._loss or cross_entropy)(outputs, targets)

    def classify(self, outputs: Tensor) -> Tensor:
        return (outputs.flatten() > 0).long() if outputs.numel() == len(outputs) else outputs.argmax(dim=1)

    def prepare(self) -> None:
        """Tries two examples first, so that a model that does not suit the data is refused before any work."""
        super().prepare()
        inputs, targets = self.train_examples.take(slice(0, min(2, len(self.train_examples))))
        classes = len(self.dataset.classes or ())
        try:
            with self.evaluating(), torch.enable_grad():
                outputs = self(inputs)
                if self._loss is None and classes > max(2, outputs[0].numel()):
                    raise ValueError(f"it gives {outputs[0].numel()} outputs for {classes} classes")
                if self.loss(outputs, targets).numel() != 1:
                    raise ValueError("the loss must be one number, the mean over the batch")
        except Exception as error:
            raise UserError(
                f"The model and its loss fail on inputs of shape {list(self.dataset.train.features.shape[1:])}: "
                f"{str(error).partition(chr(10))[0]}. Change the model's config to suit the data."
            ) from error
