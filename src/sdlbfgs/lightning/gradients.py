"""The arithmetic that turns the ranks' weighted sums of gradients into one mean with its regularizer.

Each function works on the weights' `.grad`. A `scaler` is the `GradScaler` of 16-mixed precision, or None.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from sdlbfgs.lightning.process_group import ProcessGroup
from sdlbfgs.optim.core.branchless import Scalar

COUNT_BASE = 4096  # a count crosses between ranks as two digits, since float32 is exact only up to 2**24


@dataclass
class Tally:
    """The sums that go with the gradient that is being computed."""

    value: Scalar = 0.0  # the weighted sum of the pieces' mean losses
    weight: float = 0.0  # the sum of the pieces' weights
    examples: int = 0
    has_regularizer: bool = False  # whether the value and the gradient began as the regularizer's


def as_number(value: Tensor) -> Scalar:
    """Returns a tensor of one element as Python's number, unless that would wait for a device."""
    if value.is_cpu:
        return value.item()
    return value.detach().reshape(()).to(torch.promote_types(value.dtype, torch.float32))


def regularizer(weights: list[Tensor], l2: float, scaler: Any) -> tuple[Scalar, list[Tensor]]:
    """Returns `l2` times the weights' squared norm, and the gradient of that at the scaler's scale."""
    gradients = [torch.mul(weight.detach(), 2 * l2) for weight in weights]
    squares = [torch.dot(flat, flat) for flat in map(Tensor.flatten, gradients)]
    value = as_number(sum(squares[1:], start=squares[0])) / (4 * l2)
    return value, scaler.scale(gradients) if scaler else gradients


def add_up_ranks(tally: Tally, weights: list[Tensor], ranks: ProcessGroup) -> None:
    """Replaces the tally and the gradients by their sums over the ranks, in one all-reduce.

    A weight that has a gradient on no rank is left without one.
    """
    gradients = [torch.zeros_like(weight) if weight.grad is None else weight.grad.data for weight in weights]
    has_gradient = [weight.grad is not None for weight in weights]
    numbers = [float(tally.value), tally.weight, *divmod(tally.examples, COUNT_BASE), *has_gradient]
    parts = [*map(Tensor.flatten, gradients), gradients[0].new_tensor(numbers)]

    message = ranks.add_up(torch.cat(parts))

    *gradient_sums, number_sums = message.split([len(part) for part in parts])
    tally.value, tally.weight, high_digit, low_digit, *ranks_with_gradient = number_sums.tolist()
    tally.examples = round(high_digit) * COUNT_BASE + round(low_digit)
    for weight, gradient, total, is_used in zip(weights, gradients, gradient_sums, ranks_with_gradient, strict=True):
        gradient.copy_(total.view_as(gradient))
        if weight.grad is None and is_used:
            weight.grad = gradient


def take_mean(tally: Tally, weights: list[Tensor], l2: float, scaler: Any) -> Scalar:
    """Divides the gradients by the pieces' weight, adds what they then lack of the regularizer, and returns the value.

    It changes each `.grad` through `.data`, since our optimizers would take a visible change for clipping.
    """
    divisor = _divisor(tally)
    if divisor != 1 and (gradients := [weight.grad.data for weight in weights if weight.grad is not None]):
        torch._foreach_div_(gradients, divisor)
    missing_l2 = l2 * (1 - tally.has_regularizer / divisor)
    if not missing_l2:
        return tally.value if divisor == 1 else tally.value / divisor
    penalty, gradients = regularizer(weights, missing_l2, scaler)
    for weight, gradient in zip(weights, gradients, strict=True):
        if weight.grad is None:
            weight.grad = gradient
        else:
            weight.grad.data.add_(gradient)
    return tally.value / divisor + penalty


def take_mean_in_graph(tally: Tally, weights: list[Tensor], l2: float) -> Scalar:
    """Does the work of `take_mean` where autograd sees it, so that each `.grad` can be differentiated again."""
    divisor = _divisor(tally)
    with torch.enable_grad():
        for weight in weights:
            if weight.grad is not None:
                weight.grad = weight.grad / divisor + 2 * l2 * weight
            elif l2:
                weight.grad = 2 * l2 * weight
    penalty = regularizer(weights, l2, scaler=None)[0] if l2 else 0.0
    return tally.value / divisor + penalty


def _divisor(tally: Tally) -> float:
    """Returns the pieces' total weight, or exactly 1 if only rounding keeps it from that."""
    return 1.0 if abs(tally.weight - 1) < 1e-6 else tally.weight
