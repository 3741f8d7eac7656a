"""A list of parameter tensors, seen as one real vector."""

from collections.abc import Sequence
from functools import reduce
from itertools import accumulate, pairwise

import torch
from torch import Tensor


class Vector:
    """n numbers, both as one `flat` tensor and as `parts` shaped like the parameters."""

    def __init__(self, flat: Tensor, shapes: Sequence[torch.Size]) -> None:
        self.flat = flat
        pieces = flat.split([shape.numel() for shape in shapes])
        self.parts = [piece.view(shape) for piece, shape in zip(pieces, shapes, strict=True)]


class FlatParameters:
    """Copies between the parameters and vectors. The parameters keep their own storage, layout and dtype."""

    def __init__(self, groups: Sequence[Sequence[Tensor]]) -> None:
        self.tensors = [tensor for group in groups for tensor in group]
        if not self.tensors:
            raise ValueError("No parameter has requires_grad=True, so there is nothing to optimize. Unfreeze one.")
        if len(devices := {tensor.device for tensor in self.tensors}) > 1:
            raise ValueError(f"The parameters lie on {len(devices)} devices. Move the model to one of them.")
        self.device = self.tensors[0].device
        self._has_complex = any(tensor.is_complex() for tensor in self.tensors)
        weights = self._weights()
        self.dtype = reduce(torch.promote_types, (weight.dtype for weight in weights), torch.float32)
        self.rounds_steps = any(weight.dtype != self.dtype for weight in weights)
        self.shapes = [weight.shape for weight in weights]
        ends = list(accumulate((sum(as_real(tensor).numel() for tensor in group) for group in groups), initial=0))
        self.group_slices = [slice(start, end) for start, end in pairwise(ends)]
        self.size = ends[-1]

    def new_vector(self) -> Vector:
        return Vector(torch.zeros(self.size, dtype=self.dtype, device=self.device), self.shapes)

    def read(self, out: Vector) -> None:
        torch._foreach_copy_(out.parts, self._weights())

    def write(self, point: Vector) -> None:
        torch._foreach_copy_(self._weights(), point.parts)

    def add(self, step: Vector) -> None:
        torch._foreach_add_(self._weights(), step.parts)

    def read_gradient(self, out: Vector) -> int:
        """Copies the gradients, with zeros for those that are `None`. Returns how many were not."""
        targets, sources = [], []
        for part, tensor in zip(out.parts, self.tensors, strict=True):
            gradient = tensor.grad
            if gradient is None:
                part.zero_()
            else:
                targets.append(part)
                sources.append(gradient.to_dense() if gradient.is_sparse else gradient)
        if sources:
            torch._foreach_copy_(targets, [as_real(source) for source in sources] if self._has_complex else sources)
        return len(sources)

    def add_decay(self, gradient: Vector, decays: Sequence[float]) -> None:
        for part, weight, decay in zip(gradient.parts, self._weights(), decays, strict=True):
            if decay:
                part.add_(weight, alpha=decay)

    def decay_penalty(self, decays: Sequence[float]) -> float:
        """The term of the loss that `add_decay` adds the gradient of."""
        pairs = zip(self._weights(), decays, strict=True)
        return sum(decay / 2 * weight.to(self.dtype).square().sum().item() for weight, decay in pairs if decay)

    def _weights(self) -> list[Tensor]:
        return [as_real(tensor) for tensor in self.tensors] if self._has_complex else self.tensors


def as_real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor.detach().resolve_conj()) if tensor.is_complex() else tensor
