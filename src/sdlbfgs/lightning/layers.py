"""Linear layers that can add their own gradient, which spares a small network the cost of autograd."""

import torch
from torch import Tensor, nn

from sdlbfgs.data.batches import Inputs, SparseRows
from sdlbfgs.lightning.supervised import gradient_of

# On AMD processors with AVX-512, oneDNN multiplies float32 matrices twice as fast as torch's default, MKL.
_HAS_ONEDNN = (
    torch.backends.cpu.get_cpu_capability() == "AVX512"
    and torch.backends.mkldnn.is_available()
    and hasattr(torch.ops.mkldnn, "_linear_pointwise")
)
_ONEDNN_FROM = 2_000_000  # multiplications; below it, the call costs more than it saves


class DenseLayer(nn.Module):
    """A linear layer with Glorot weights."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(nn.init.xavier_uniform_(torch.empty(outputs, inputs)))
        self.bias = nn.Parameter(torch.zeros(outputs))

    def forward(self, inputs: Tensor) -> Tensor:
        if self._suits_onednn(inputs):
            return torch.ops.mkldnn._linear_pointwise(inputs, self.weight, self.bias, "none", [], "")
        return nn.functional.linear(inputs, self.weight, self.bias)

    def add_gradient(self, inputs: Tensor, slopes: Tensor) -> None:
        """Adds this layer's gradient, given the loss's `slopes` with respect to its outputs."""
        weight_gradient = gradient_of(self.weight)
        if self._suits_onednn(inputs):
            weight_gradient.add_(torch.ops.mkldnn._linear_pointwise(slopes.t(), inputs.t(), None, "none", [], ""))
        else:
            weight_gradient.addmm_(slopes.t(), inputs)
        gradient_of(self.bias).add_(slopes.sum(dim=0))

    def _suits_onednn(self, inputs: Tensor) -> bool:
        return (
            len(inputs) * self.weight.numel() >= _ONEDNN_FROM
            and _HAS_ONEDNN
            and inputs.is_cpu
            and inputs.layout == torch.strided
            and inputs.dtype == torch.float32
            and not torch.is_grad_enabled()
        )


class SparseInputLayer(nn.Module):
    """A layer for sparse rows. Its weight is (inputs, outputs), so that a row reads only its own columns' weights."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(nn.init.xavier_uniform_(torch.empty(inputs, outputs)))
        self.bias = nn.Parameter(torch.zeros(outputs))

    def forward(self, inputs: Inputs) -> Tensor:
        return inputs @ self.weight + self.bias

    def add_gradient(self, inputs: Inputs, slopes: Tensor) -> None:
        if isinstance(inputs, SparseRows):
            inputs.add_weighted_rows(slopes, gradient_of(self.weight))
        else:
            gradient_of(self.weight).addmm_(inputs.T, slopes)
        gradient_of(self.bias).add_(slopes.sum(dim=0))
