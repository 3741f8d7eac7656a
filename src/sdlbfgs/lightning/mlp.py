"""A fully connected network with Glorot weights, and cross-entropy or the squared error."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, Literal, cast

import torch
from pydantic import NonNegativeFloat, PositiveInt
from torch import Tensor, nn

from sdlbfgs.data.batches import Batch, Inputs
from sdlbfgs.models.base import Problem
from sdlbfgs.lightning.layers import DenseLayer, SparseInputLayer

Activation = Literal["sigmoid", "tanh", "relu"]
# Each activation, and its derivative in terms of its output.
ACTIVATIONS: dict[str, tuple[Callable[[Tensor], Tensor], Callable[[Tensor], Tensor]]] = {
    "sigmoid": (torch.sigmoid, lambda output: torch.addcmul(output, output, output, value=-1)),
    "tanh": (torch.tanh, lambda output: 1 - output * output),
    "relu": (torch.relu, torch.sign),
}


class Mlp(Problem):
    def __init__(
        self,
        num_features: int,
        num_classes: int | None,
        sparse: bool,
        l2: NonNegativeFloat,
        hidden: list[PositiveInt],
        activation: Activation,
    ) -> None:
        super().__init__(l2)
        self._activation, self._regresses = activation, num_classes is None
        self.layers = nn.ModuleList()
        for inputs, outputs in pairwise([num_features, *hidden, num_classes or 1]):
            self.layers.append((SparseInputLayer if sparse and not self.layers else DenseLayer)(inputs, outputs))
        if self._regresses:
            *first, last = cast(list[DenseLayer], list(self.layers))
            nn.init.zeros_(last.weight)  # so that it starts at the targets' mean
            for layer in first:  # with no biases, tanh units are odd, and stall before the even part of a curve
                nn.init.normal_(layer.bias, std=0.5)

    def forward(self, inputs: Inputs) -> Tensor:
        return self._all_outputs(inputs)[-1]

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        if self._regresses:
            return nn.functional.mse_loss(outputs.flatten().to(targets.dtype), targets)
        return nn.functional.cross_entropy(outputs, targets)

    def add_gradient(self, batch: Batch, weight: float) -> tuple[Tensor, Tensor]:
        if torch.is_autocast_enabled(self.device.type):
            return super().add_gradient(batch, weight)
        *inputs, outputs = self._all_outputs(batch.inputs)
        loss, slopes = self._loss_and_slopes(outputs, batch.targets)
        slopes.mul_(weight / len(slopes))
        layers: list[Any] = list(self.layers)
        while layers:
            layer, layer_input = layers.pop(), inputs.pop()
            layer.add_gradient(layer_input, slopes)
            if layers:
                slopes = (slopes @ layer.weight).mul_(ACTIVATIONS[self._activation][1](layer_input))
        return loss, outputs

    def _loss_and_slopes(self, outputs: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        if self._regresses:
            errors = outputs - targets.unsqueeze(1)
            return errors.square().mean(), errors.mul_(2)
        log_probabilities = outputs.log_softmax(dim=1)
        loss = nn.functional.nll_loss(log_probabilities, targets)
        return loss, log_probabilities.exp_().scatter_(1, targets.unsqueeze(1), -1, reduce="add")

    def _all_outputs(self, inputs: Inputs) -> list[Any]:
        """The input of each layer, and then the network's output."""
        *hidden, last = self.layers
        values: list[Any] = [inputs]
        for layer in hidden:
            values.append(ACTIVATIONS[self._activation][0](layer.forward(values[-1])))
        return [*values, last.forward(values[-1])]
