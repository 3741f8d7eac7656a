"""Linear layers that can add their own gradient, which spares a small network the cost of autograd."""

import torch
from torch import Tensor, nn

from sdlbfgs.data.batches import SparseRows

# On AMD processors with AVX-512, oneDNN multiplies float32 matrices twice as fast as torch's default, MKL.
_HAS_ONEDNN = (
    torch.backends.cpu.get_cpu_capability() == "AVX512"
    and torch.backends.mkldnn.is_available()
    and hasattr(torch.ops.mkldnn, "_linear_pointwise")
)
_ONEDNN_FROM = 2_000_000  # multiplications; below it, the call costs more than it saves


class DenseLayer(nn.Module):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(nn.init.xavier_uniform_(torch.empty(outputs, inputs)))
        self.bias = nn.Parameter(torch.zeros(outputs))

    def forward(self, inputs: Tensor) -> Tensor:
        if self._suits_onednn(inputs):
            return torch.ops.mkldnn._linear_pointwise(inputs, self.weight, self.bias, "none", [], "")
        return nn.functional.linear(inputs, self.weight, self.bias)

    def add_gradient(self, inputs: Tensor, slopes: Tensor) -> None:
        """`slopes` is the loss's gradient with respect to this layer's outputs."""
        weight_gradient, bias_gradient = self.weight.grad, self.bias.grad
        assert weight_gradient is not None and bias_gradient is not None
        if self._suits_onednn(inputs):
            weight_gradient.add_(torch.ops.mkldnn._linear_pointwise(slopes.t(), inputs.t(), None, "none", [], ""))
        else:
            weight_gradient.addmm_(slopes.t(), inputs)
        bias_gradient.add_(slopes.sum(dim=0))

    def _suits_onednn(self, inputs: Tensor) -> bool:
        return (
            len(inputs) * self.weight.numel() >= _ONEDNN_FROM
            and _HAS_ONEDNN
            and inputs.is_cpu
            and inputs.dtype == torch.float32
            and not torch.is_grad_enabled()
        )


class SparseInputLayer(nn.Module):
    """Its weight is (inputs, outputs), so that a sparse row reads only the weights of its own columns."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(nn.init.xavier_uniform_(torch.empty(inputs, outputs)))
        self.bias = nn.Parameter(torch.zeros(outputs))

    def forward(self, inputs: SparseRows) -> Tensor:
        return inputs @ self.weight + self.bias

    def add_gradient(self, inputs: SparseRows, slopes: Tensor) -> None:
        assert self.weight.grad is not None and self.bias.grad is not None
        inputs.add_weighted_rows(slopes, self.weight.grad)
        self.bias.grad.add_(slopes.sum(dim=0))
