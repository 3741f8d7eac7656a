"""Linear layers that can add their own gradient, which spares a small network the cost of autograd."""

import torch
from torch import Tensor, nn

from sdlbfgs.data.batches import Inputs, SparseRows
from sdlbfgs.lightning.supervised import gradient_of
from sdlbfgs.optim.core import onednn


class DenseLayer(nn.Module):
    """A linear layer with Glorot weights."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(nn.init.xavier_uniform_(torch.empty(outputs, inputs)))
        self.bias = nn.Parameter(torch.zeros(outputs))

    def forward(self, inputs: Tensor) -> Tensor:
        if self._suits_onednn(inputs):
            return onednn.linear(inputs, self.weight, self.bias)
        return nn.functional.linear(inputs, self.weight, self.bias)

    def add_gradient(self, inputs: Tensor, slopes: Tensor) -> None:
        """Adds this layer's gradient, given the loss's `slopes` with respect to its outputs."""
        weight_gradient = gradient_of(self.weight)
        if self._suits_onednn(inputs):
            weight_gradient.add_(onednn.linear(slopes.t(), inputs.t()))
        else:
            weight_gradient.addmm_(slopes.t(), inputs)
        gradient_of(self.bias).add_(slopes.sum(dim=0))

    def _suits_onednn(self, inputs: Tensor) -> bool:
        """Tells whether oneDNN multiplies these inputs faster than torch's default kernel does."""
        return onednn.pays(inputs, len(inputs) * self.weight.numel())


class SparseInputLayer(nn.Module):
    """A layer for sparse rows. Its weight is (inputs, outputs), so that a row reads only its own columns' weights."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(nn.init.xavier_uniform_(torch.empty(inputs, outputs)))
        self.bias = nn.Parameter(torch.zeros(outputs))

    def forward(self, inputs: Inputs) -> Tensor:
        return inputs @ self.weight + self.bias

    def add_gradient(self, inputs: Inputs, slopes: Tensor) -> None:
        """Adds this layer's gradient, given the loss's `slopes` with respect to its outputs."""
        if isinstance(inputs, SparseRows):
            inputs.add_weighted_rows(slopes, gradient_of(self.weight))
        else:
            gradient_of(self.weight).addmm_(inputs.T, slopes)
        gradient_of(self.bias).add_(slopes.sum(dim=0))
