"""Multiplies float32 matrices by oneDNN, which on AMD processors with AVX-512 is twice as fast as torch's MKL."""

from functools import cache

import torch
from torch import Tensor

_IS_AVAILABLE = (
    torch.backends.cpu.get_cpu_capability() == "AVX512"
    and torch.backends.mkldnn.is_available()
    and hasattr(torch.ops.mkldnn, "_linear_pointwise")
)
_PAYS_FROM = 2_000_000  # multiplications; below it, the call costs more than it saves


@cache
def has_bfloat16(device: torch.device) -> bool:
    """Tells whether the device has instructions for bfloat16. Without them, its products are very slow."""
    if device.type == "cuda":
        return torch.cuda.get_device_capability(device)[0] >= 8
    return device.type == "cpu" and _IS_AVAILABLE and torch.cpu._is_avx512_bf16_supported()


def pays(inputs: Tensor, multiplications: int) -> bool:
    """Tells whether `linear` can take these inputs, and would be faster than torch's own product."""
    return (
        multiplications >= _PAYS_FROM
        and _IS_AVAILABLE
        and inputs.is_cpu
        and inputs.layout == torch.strided
        and inputs.dtype == torch.float32
        and not torch.is_grad_enabled()
    )


def linear(inputs: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """Returns what `torch.nn.functional.linear` does."""
    if not weight.T.is_contiguous():
        weight = weight.contiguous()  # a weight with gaps would take far longer than this copy
    return torch.ops.mkldnn._linear_pointwise(inputs, weight, bias, "none", [], "")


def product(a: Tensor, b: Tensor) -> Tensor:
    """Returns `a @ b`, for two matrices or for two stacks of equally many matrices."""
    if a.dim() != 3 or not pays(a, a[0].numel() * b.shape[-1]):
        return a @ b
    products = [linear(left, right.T) for left, right in zip(a, b, strict=True)]
    return torch.stack(products) if len(products) > 1 else products[0].unsqueeze(0)
