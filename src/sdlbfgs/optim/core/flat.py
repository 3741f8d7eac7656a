"""A list of parameter tensors, seen as one real vector. Of sharded ones, it has this rank's shards."""

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from sdlbfgs.optim.core.scalars import WHOLE, Space
from sdlbfgs.optim.core.shards import Shards, is_sharded, local, refuse_flattened, share_of


class Vector:
    """n numbers, both as one `flat` tensor and as `parts` shaped like the parameters.

    `flat` may be a stack of such vectors, and its first dimension is then the last of each part.
    """

    def __init__(self, flat: Tensor, shapes: Sequence[torch.Size], order: Sequence[int] | None = None) -> None:
        """`order` has the parts' numbers, as they lie in `flat`."""
        self.flat, order = flat, order or range(len(shapes))
        pieces = dict(zip(order, flat.movedim(-1, 0).split([shapes[k].numel() for k in order]), strict=True))
        self.parts = [pieces[k].view(shape + flat.shape[:-1]) for k, shape in enumerate(shapes)]


class FlatParameters:
    """Copies between the parameters and vectors. The parameters keep their own storage, layout and dtype."""

    def __init__(self, groups: Sequence[Sequence[Tensor]]) -> None:
        self.tensors = [tensor for group in groups for tensor in group]
        self.group_numbers = [number for number, group in enumerate(groups) for _ in group]
        if not self.tensors:
            raise ValueError("No parameter has requires_grad=True, so there is nothing to optimize. Unfreeze one.")
        if len(devices := {tensor.device for tensor in self.tensors}) > 1:
            raise ValueError(f"The parameters lie on {len(devices)} devices. Move the model to one of them.")
        refuse_flattened(self.tensors)
        self.device = self.tensors[0].device
        self._are_plain = not any(tensor.is_complex() or is_sharded(tensor) for tensor in self.tensors)
        weights = self._weights()
        self.dtype = reduce(torch.promote_types, (weight.dtype for weight in weights), torch.float32)
        self.rounds_steps = any(weight.dtype != self.dtype for weight in weights)
        self.shapes = [weight.shape for weight in weights]
        self.size = sum(shape.numel() for shape in self.shapes)  # on this rank
        self.whole_size = sum(real_shape(tensor).numel() for tensor in self.tensors)
        self._order: list[int] | None
        self.space, self._order = self._arranged() if any(map(is_sharded, self.tensors)) else (WHOLE, None)

    def _arranged(self) -> tuple[Space, list[int]]:
        """Copies come first, in the same order on each rank that has them, so that they are rounded alike."""
        shards = Shards(self.tensors)
        keys = [(shards.is_first_copy(t) or shards.copies(t) == 1, -shards.copies(t)) for t in self.tensors]
        uncounted = sum(shape.numel() for shape, (counts, _) in zip(self.shapes, keys, strict=True) if not counts)
        space = Space(shards.group, uncounted, has_copies=max(map(shards.copies, self.tensors)) > 1)
        return space, sorted(range(len(keys)), key=keys.__getitem__)

    def zeros(self, *stack: int) -> Tensor:
        return torch.zeros(*stack, self.size, dtype=self.dtype, device=self.device)

    def vector(self, flat: Tensor) -> Vector:
        return Vector(flat, self.shapes, self._order)

    def new_vector(self) -> Vector:
        return self.vector(self.zeros())

    def read(self, out: Vector) -> None:
        torch._foreach_copy_(out.parts, self._weights())

    def write(self, point: Vector) -> None:
        torch._foreach_copy_(self._weights(), point.parts)

    def add(self, step: Vector) -> None:
        torch._foreach_add_(self._weights(), step.parts)

    def read_gradient(self, out: Vector, gradients: Sequence[Tensor | None] | None = None) -> int:
        """Copies the gradients, with zeros for those that are `None`. Returns how many were not."""
        targets, sources = [], []
        for part, tensor, gradient in zip(
            out.parts, self.tensors, gradients or [tensor.grad for tensor in self.tensors], strict=True
        ):
            if gradient is None:
                part.zero_()
            else:
                gradient = gradient.to_dense() if gradient.is_sparse else gradient
                targets.append(part)
                sources.append(gradient if self._are_plain else as_real(share_of(gradient, tensor)))
        if sources:
            torch._foreach_copy_(targets, sources)
        return len(sources)

    def add_decay(self, gradient: Vector, decays: Sequence[float]) -> None:
        for part, weight, decay in zip(gradient.parts, self._weights(), decays, strict=True):
            if decay:
                part.add_(weight, alpha=decay)

    def decay_penalty(self, decays: Sequence[float]) -> float:
        """The term of the loss that `add_decay` adds the gradient of."""
        point, gradient = self.new_vector(), self.new_vector()
        self.read(point)
        self.add_decay(gradient, decays)
        return self.space.dot(point.flat, gradient.flat) / 2

    def _weights(self) -> list[Tensor]:
        return self.tensors if self._are_plain else [as_real(local(tensor)) for tensor in self.tensors]


def real_shape(tensor: Tensor) -> torch.Size:
    return torch.Size((*tensor.shape, 2)) if tensor.is_complex() else tensor.shape


def as_real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor.detach().resolve_conj()) if tensor.is_complex() else tensor
