"""A fully connected network with Glorot weights, and cross-entropy or the squared error."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, Literal, NamedTuple, cast

import torch
from torch import Tensor, nn

from sdlbfgs.data.batches import Inputs
from sdlbfgs.lightning.layers import DenseLayer, SparseInputLayer
from sdlbfgs.lightning.module import MakeOptimizer
from sdlbfgs.lightning.supervised import SupervisedBatch, SupervisedModule, closed_form_holds
from sdlbfgs.optim.optimizers import SdLBFGSVR

Activation = Literal["sigmoid", "tanh", "relu"]


class Nonlinearity(NamedTuple):
    """An activation function, with its derivative in terms of its output."""

    apply: Callable[[Tensor], Tensor]
    derivative: Callable[[Tensor], Tensor]


ACTIVATIONS = {
    "sigmoid": Nonlinearity(torch.sigmoid, lambda output: torch.addcmul(output, output, output, value=-1)),
    "tanh": Nonlinearity(torch.tanh, lambda output: 1 - output * output),
    "relu": Nonlinearity(torch.relu, torch.sign),
}


class MLP(SupervisedModule):
    """A fully connected network with Glorot weights, which minimizes the cross-entropy.

    A batch is `(features, classes)`, with the classes numbered from 0. Validation and testing log the accuracy beside
    the loss, as `val_accuracy` and `test_accuracy`.

    Args:
        num_features: The length of an example.
        num_classes: The number of classes. With `None`, it fits one number by the squared error instead.
        hidden: The widths of the hidden layers.
        activation: The function between the layers, which is `"sigmoid"`, `"tanh"` or `"relu"`.
        l2: The weight of the parameters' squared norm in the objective.
        optimizer: A function or class that makes the optimizer from the parameters.
        sparse: Whether the features are a sparse matrix.
        capture: Whether to replay each step as a CUDA graph, as in `ClosureModule`.

    Examples:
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
        capture: bool = False,
    ) -> None:
        if activation not in ACTIVATIONS:
            raise ValueError(f"activation must be {' or '.join(map(repr, ACTIVATIONS))}; got {activation!r}.")
        super().__init__(optimizer, l2, capture)
        self.save_hyperparameters(ignore=["optimizer", "capture"])
        self._activation = activation
        self._regresses = num_classes is None
        self.layers = nn.ModuleList()
        for inputs, outputs in pairwise([num_features, *hidden, num_classes or 1]):
            is_first = not self.layers
            layer_class = SparseInputLayer if sparse and is_first else DenseLayer
            self.layers.append(layer_class(inputs, outputs))
        if self._regresses:
            self._initialize_for_regression()

    def forward(self, inputs: Inputs) -> Tensor:
        """Returns a row for each example, which holds the logits of its classes or its one fitted number.

        Args:
            inputs: The features, with a row for each example.
        """
        return self._all_outputs(inputs)[-1]

    def criterion(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """Returns the mean cross-entropy, or the mean squared error if `num_classes` is `None`.

        Args:
            outputs: What `forward` returned.
            targets: The class of each example, or the number to fit.
        """
        if self._regresses:
            dtype = torch.promote_types(outputs.dtype, targets.dtype)
            return nn.functional.mse_loss(outputs.flatten().to(dtype), targets.flatten().to(dtype))
        return nn.functional.cross_entropy(outputs, targets)

    def _initialize_for_regression(self) -> None:
        *hidden, last = cast(list[DenseLayer], list(self.layers))
        nn.init.zeros_(last.weight)  # the first output is then 0, which is the mean of standardized targets
        # With zero biases a tanh network is an odd function, and is slow to learn the even part of a curve.
        for layer in hidden:
            nn.init.normal_(layer.bias, std=0.5)

    def _has_closed_form(self, batch: SupervisedBatch) -> bool:
        return closed_form_holds(self, MLP, batch)

    def _add_closed_form(self, batch: SupervisedBatch, weight: float) -> tuple[Tensor, Tensor]:
        """Adds `weight` times the loss's gradient to each `.grad`. Returns the loss and the outputs."""
        features, targets = batch
        *inputs, outputs = self._all_outputs(features)
        loss, slopes = self._loss_and_slopes(outputs, targets)
        slopes.mul_(weight / len(slopes))
        layers: list[Any] = list(self.layers)
        derivative = ACTIVATIONS[self._activation].derivative
        while layers:
            layer = layers.pop()
            layer_input = inputs.pop()
            layer.add_gradient(layer_input, slopes)
            if layers:
                slopes = (slopes @ layer.weight).mul_(derivative(layer_input))
        return loss, outputs

    def _loss_and_slopes(self, outputs: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the mean loss, and the derivatives of each example's own loss with respect to its outputs."""
        if self._regresses:
            errors = outputs - targets.view(-1, 1)
            return errors.square().mean(), errors.mul_(2)
        log_probabilities = outputs.log_softmax(dim=1)
        loss = nn.functional.nll_loss(log_probabilities, targets)
        slopes = log_probabilities.exp_()
        slopes.scatter_(1, targets.unsqueeze(1), -1, reduce="add")  # the probabilities, less 1 at the true class
        return loss, slopes

    def _all_outputs(self, inputs: Inputs) -> list[Any]:
        """Returns the input of each layer, and then the network's output."""
        *hidden, last = self.layers
        values: list[Any] = [inputs]
        activate = ACTIVATIONS[self._activation].apply
        for layer in hidden:
            values.append(activate(layer.forward(values[-1])))
        return [*values, last.forward(values[-1])]
