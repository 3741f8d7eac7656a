"""Numbers read from vectors, right at any scale that the vectors themselves can hold."""

import math

import torch
from torch import Tensor

TOO_SMALL = 1e-24  # below it, the terms of a float32 sum may have underflowed


def dot(a: Tensor, b: Tensor) -> float:
    return math.prod(_factored_dot(a, b))


def norm(vector: Tensor) -> float:
    squares, scale, _ = _factored_dot(vector, vector)
    return math.sqrt(squares) * scale


def largest(vector: Tensor) -> float:
    """The greatest magnitude."""
    return max(abs(end.item()) for end in vector.aminmax()) if len(vector) else 0.0


def clamped(value: float, least: float, greatest: float) -> float:
    return min(max(value, least), greatest)


def _factored_dot(a: Tensor, b: Tensor) -> tuple[float, float, float]:
    product = torch.dot(a, b).item()
    if not TOO_SMALL < abs(product) < math.inf:
        of_a, of_b = largest(a), largest(b)
        if 0 < of_a < math.inf and 0 < of_b < math.inf:
            return torch.dot(a / of_a, b / of_b).item(), of_a, of_b
    return product, 1.0, 1.0
