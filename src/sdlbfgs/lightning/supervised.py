"""What the built-in models share: a batch is a pair of inputs and targets."""

from typing import Any

import torch
from torch import Tensor

from sdlbfgs.lightning.module import ClosureModule

Pair = tuple[Any, Any]  # inputs and targets
_OF_THE_LOSS = ("forward", "criterion", "loss")


class SupervisedModule(ClosureModule):
    """A module whose loss compares `forward(inputs)` with the targets. A subclass gives `forward` and `criterion`."""

    chunk_size: int | None = None  # the most examples in one forward pass of a full gradient, if it needs a limit

    def criterion(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """Returns the mean loss of these outputs."""
        raise NotImplementedError

    def classify(self, outputs: Tensor) -> Tensor:
        """Returns the class that each output stands for."""
        return outputs.argmax(dim=-1)

    def loss(self, batch: Pair) -> Tensor:
        return self._supervise(batch)[0]

    def _supervise(self, batch: Pair) -> tuple[Tensor, Any]:
        inputs, targets = batch
        outputs = self(inputs)
        return self.criterion(outputs, targets), outputs

    def _loss_and_outputs(self, batch: Pair) -> tuple[Tensor | None, Any]:
        if type(self).loss is SupervisedModule.loss:
            return self._supervise(batch)
        return super()._loss_and_outputs(batch)

    def _predicted_and_true(self, batch: Pair, outputs: Any) -> tuple[Tensor, Tensor] | None:
        """Returns the classes that an accuracy compares, if there are any."""
        targets = batch[1]
        return None if targets.is_floating_point() else (self.classify(outputs), targets)

    def _log_quality(self, part: str, batch: Pair) -> None:
        super()._log_quality(part, batch)
        if pair := self._predicted_and_true(batch, self(batch[0])):
            self.log(f"{part}_accuracy", torch.eq(*pair).float().mean(), sync_dist=True)


def is_as_written(module: SupervisedModule, written: type[SupervisedModule], batch: Pair) -> bool:
    """Tells whether the closed form of the class `written` holds, which is for its own loss and for plain inputs."""
    kind = type(module)
    is_unchanged = kind is written or all(getattr(kind, name) is getattr(written, name) for name in _OF_THE_LOSS)
    return is_unchanged and getattr(batch[0], "layout", torch.strided) == torch.strided


def gradient_of(weight: Tensor) -> Tensor:
    """Returns the weight's `.grad` for a closed form to add to, and makes one of zeros if there is none."""
    if weight.grad is None:
        weight.grad = torch.zeros_like(weight)
    return weight.grad
