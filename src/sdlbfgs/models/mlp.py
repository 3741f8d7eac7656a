"""A fully connected network with Glorot weights, zero biases and the cross-entropy loss."""

from itertools import pairwise
from typing import Literal

import torch
from pydantic import NonNegativeFloat, PositiveInt
from torch import Tensor, nn

from sdlbfgs.data.batches import Inputs, SparseRows
from sdlbfgs.errors import UserError
from sdlbfgs.models.base import Problem

ACTIVATIONS = {"sigmoid": torch.sigmoid, "tanh": torch.tanh, "relu": torch.relu}


class SparseInputLinear(nn.Module):
    """A linear layer stored as (inputs, outputs), so that a sparse row reads only the weights of its own columns."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.empty(inputs, outputs))
        self.bias = nn.Parameter(torch.empty(outputs))

    def forward(self, inputs: SparseRows) -> Tensor:
        return inputs @ self.weight + self.bias


class Mlp(Problem):
    def __init__(
        self,
        num_features: int,
        num_classes: int | None,
        sparse: bool,
        l2: NonNegativeFloat,
        hidden: list[PositiveInt],
        activation: Literal["sigmoid", "tanh", "relu"],
    ) -> None:
        super().__init__(l2)
        if num_classes is None:
            raise UserError("model=mlp is a classifier, and this data has no classes. Give your own model and loss.")
        self._activation = ACTIVATIONS[activation]
        self.layers = nn.ModuleList()
        for inputs, outputs in pairwise([num_features, *hidden, num_classes]):
            layer = SparseInputLinear(inputs, outputs) if sparse and not self.layers else nn.Linear(inputs, outputs)
            nn.init.xavier_uniform_(layer.weight)
            nn.init.zeros_(layer.bias)
            self.layers.append(layer)

    def forward(self, inputs: Inputs) -> Tensor:
        first, *others = self.layers
        outputs = first(inputs)
        for layer in others:
            outputs = layer(self._activation(outputs))
        return outputs

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return nn.functional.cross_entropy(outputs, targets)
