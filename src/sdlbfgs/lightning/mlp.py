"""A fully connected network with Glorot weights, and cross-entropy or the squared error."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, Literal, cast

import torch
from torch import Tensor, nn

from sdlbfgs.data.batches import Inputs
from sdlbfgs.lightning.layers import DenseLayer, SparseInputLayer
from sdlbfgs.lightning.module import MakeOptimizer
from sdlbfgs.lightning.supervised import Pair, SupervisedModule, is_as_written
from sdlbfgs.optim.optimizers import SdLBFGSVR

Activation = Literal["sigmoid", "tanh", "relu"]
# Each activation, and its derivative in terms of its output.
ACTIVATIONS: dict[str, tuple[Callable[[Tensor], Tensor], Callable[[Tensor], Tensor]]] = {
    "sigmoid": (torch.sigmoid, lambda output: torch.addcmul(output, output, output, value=-1)),
    "tanh": (torch.tanh, lambda output: 1 - output * output),
    "relu": (torch.relu, torch.sign),
}


class MLP(SupervisedModule):
    """A fully connected network with Glorot weights, which minimizes the cross-entropy.

    A batch is `(features, classes)`, with the classes numbered from 0.

    Args:
        num_features: The length of an example.
        num_classes: The number of classes. With None, it fits one number by the squared error instead.
        hidden: The widths of the hidden layers.
        activation: "sigmoid", "tanh" or "relu".
        l2: The weight of the parameters' squared norm in the objective.
        optimizer: Makes the optimizer from the parameters.
        sparse: Whether the features are a sparse matrix.

    Example:
        >>> MLP(4, 3, hidden=(8, 8))(torch.ones(5, 4)).shape
        torch.Size([5, 3])
    """

    def __init__(
        self,
        num_features: int,
        num_classes: int | None,
        hidden: Sequence[int] = (100,),
        activation: Activation = "sigmoid",
        l2: float = 5e-5,
        optimizer: MakeOptimizer = SdLBFGSVR,
        *,
        sparse: bool = False,
    ) -> None:
        if activation not in ACTIVATIONS:
            raise ValueError(f"activation must be {' or '.join(map(repr, ACTIVATIONS))}; got {activation!r}.")
        super().__init__(optimizer, l2)
        self.save_hyperparameters(ignore="optimizer")
        self._activation = activation
        self._regresses = num_classes is None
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

    def criterion(self, outputs: Tensor, targets: Tensor) -> Tensor:
        if self._regresses:
            dtype = torch.promote_types(outputs.dtype, targets.dtype)
            return nn.functional.mse_loss(outputs.flatten().to(dtype), targets.flatten().to(dtype))
        return nn.functional.cross_entropy(outputs, targets)

    def _has_closed_form(self, batch: Pair) -> bool:
        return is_as_written(self, MLP, batch)

    def _add_closed_form(self, batch: Pair, weight: float) -> tuple[Tensor, Tensor]:
        """Adds `weight` times the loss's gradient to each `.grad`. Returns the loss and the outputs."""
        features, targets = batch
        *inputs, outputs = self._all_outputs(features)
        loss, slopes = self._loss_and_slopes(outputs, targets)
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
            errors = outputs - targets.view(-1, 1)
            return errors.square().mean(), errors.mul_(2)
        log_probabilities = outputs.log_softmax(dim=1)
        loss = nn.functional.nll_loss(log_probabilities, targets)
        return loss, log_probabilities.exp_().scatter_(1, targets.unsqueeze(1), -1, reduce="add")

    def _all_outputs(self, inputs: Inputs) -> list[Any]:
        """Returns the input of each layer, and then the network's output."""
        *hidden, last = self.layers
        values: list[Any] = [inputs]
        for layer in hidden:
            values.append(ACTIVATIONS[self._activation][0](layer.forward(values[-1])))
        return [*values, last.forward(values[-1])]
