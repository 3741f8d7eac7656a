"""Presents a list of parameter tensors as one real vector. Of sharded tensors, it holds this rank's shards."""

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from sdlbfgs.optim.core.branchless import Flag, Scalar
from sdlbfgs.optim.core.late import LateReads
from sdlbfgs.optim.core.place import OnHost, place_that_never_waits
from sdlbfgs.optim.core.scalars import WHOLE, Space
from sdlbfgs.optim.core.shards import Shards, is_sharded, local, refuse_flattened, share_of


class Vector:
    """A vector of n numbers, seen both as one `flat` tensor and as `parts` shaped like the parameters.

    `flat` may be a stack of such vectors, and its first dimension is then the last of each part.
    """

    def __init__(self, flat: Tensor, shapes: Sequence[torch.Size], order: Sequence[int] | None = None) -> None:
        """Makes the views. `order` lists the parts' indices in the order in which they lie in `flat`."""
        self.flat = flat
        order = order or range(len(shapes))
        sizes = [shapes[k].numel() for k in order]
        pieces = dict(zip(order, flat.movedim(-1, 0).split(sizes), strict=True))
        self.parts = [pieces[k].view(shape + flat.shape[:-1]) for k, shape in enumerate(shapes)]


class FlatParameters:
    """Copies between the parameters and vectors. The parameters keep their own storage, layout and dtype."""

    def __init__(self, groups: Sequence[Sequence[Tensor]], late: LateReads | None = None) -> None:
        """Takes each group's tensors. A step that never waits for the device gives `late`, for its warnings."""
        self.tensors = [tensor for group in groups for tensor in group]
        self.group_numbers = [number for number, group in enumerate(groups) for _ in group]
        if not self.tensors:
            raise ValueError("No parameter has requires_grad=True, so there is nothing to optimize. Unfreeze one.")
        devices = {tensor.device for tensor in self.tensors}
        if len(devices) > 1:
            raise ValueError(f"The parameters lie on {len(devices)} devices. Move the model to one of them.")
        refuse_flattened(self.tensors)
        self.device = self.tensors[0].device
        self._are_plain = not any(tensor.is_complex() or is_sharded(tensor) for tensor in self.tensors)
        weights = self._weights()
        self.dtype = reduce(torch.promote_types, (weight.dtype for weight in weights), torch.float32)
        self.place = place_that_never_waits(self.device, self.dtype, late) if late else OnHost(self.device, self.dtype)
        self.rounds_steps = any(weight.dtype != self.dtype for weight in weights)  # as half precision does
        self.shapes = [weight.shape for weight in weights]
        self.size = sum(shape.numel() for shape in self.shapes)  # on this rank
        self.whole_size = sum(real_shape(tensor).numel() for tensor in self.tensors)
        self.space = WHOLE
        self._order: list[int] | None = None
        if any(map(is_sharded, self.tensors)):
            self.space, self._order = self._arrange_shards()

    def _arrange_shards(self) -> tuple[Space, list[int]]:
        """Returns the space of the sharded vectors, and the order of the tensors within a vector.

        The shards that a lower rank holds too come first, since they count in no sum. The more widely copied come
        before the others, so that copies lie in the same order on each rank, and are rounded alike.
        """
        shards = Shards(self.tensors)
        copies = [shards.copies(tensor) for tensor in self.tensors]
        indices = range(len(self.tensors))
        is_counted = [shards.is_first_copy(self.tensors[k]) or copies[k] == 1 for k in indices]
        uncounted = sum(self.shapes[k].numel() for k in indices if not is_counted[k])
        order = sorted(indices, key=lambda k: (is_counted[k], -copies[k]))
        return Space(shards.group, uncounted, has_copies=max(copies) > 1), order

    def zeros(self, *stack: int) -> Tensor:
        """Returns a flat tensor of zeros, or a stack of such with these leading dimensions."""
        return torch.zeros(*stack, self.size, dtype=self.dtype, device=self.device)

    def vector(self, flat: Tensor) -> Vector:
        return Vector(flat, self.shapes, self._order)

    def new_vector(self) -> Vector:
        return self.vector(self.zeros())

    def dot(self, a: Tensor, b: Tensor) -> Scalar:
        return self.place.sums(self.space, self.space.term(a, b))[0]

    def everywhere(self, mask: Tensor) -> Flag:
        """Tells whether the mask holds for all elements, on all ranks."""
        return self.place.sums(self.space, ~mask.all())[0] == 0

    def equal(self, a: Tensor, b: Tensor) -> Flag:
        return self.space.equal((a, b)) if self.place.is_host else self.everywhere(a == b)

    def versions(self) -> list[int]:
        """Returns how often each tensor has been changed in place. torch does not count a change through `.data`."""
        return [tensor._version for tensor in self.tensors]

    def read(self, out: Vector) -> None:
        torch._foreach_copy_(out.parts, self._weights())

    def write(self, point: Vector) -> None:
        torch._foreach_copy_(self._weights(), point.parts)

    def add(self, step: Vector) -> None:
        torch._foreach_add_(self._weights(), step.parts)

    def read_gradient(self, out: Vector, gradients: Sequence[Tensor | None] | None = None) -> int:
        """Copies the parameters' gradients, or these, with zeros for any that is None. Returns how many were not."""
        gradients = gradients or [tensor.grad for tensor in self.tensors]
        if self._are_plain:
            dense = [each for each in gradients if each is not None and not each.is_sparse]
            if len(dense) == len(gradients):  # the usual case, which needs no look at each part
                torch._foreach_copy_(out.parts, dense)
                return len(dense)
        targets = []
        sources = []
        for part, tensor, gradient in zip(out.parts, self.tensors, gradients, strict=True):
            if gradient is None:
                part.zero_()
                continue
            source = gradient.to_dense() if gradient.is_sparse else gradient
            targets.append(part)
            sources.append(source if self._are_plain else as_real(share_of(source, tensor)))
        if sources:
            torch._foreach_copy_(targets, sources)
        return len(sources)

    def add_decay(self, gradient: Vector, decays: Sequence[float]) -> None:
        """Adds each tensor's weights, times its weight decay, to the gradient."""
        for part, weight, decay in zip(gradient.parts, self._weights(), decays, strict=True):
            if decay:
                part.add_(weight, alpha=decay)

    def decay_penalty(self, decays: Sequence[float]) -> Scalar:
        """Returns the term of the loss whose gradient `add_decay` adds."""
        point = self.new_vector()
        gradient = self.new_vector()
        self.read(point)
        self.add_decay(gradient, decays)
        return self.dot(point.flat, gradient.flat) / 2

    def _weights(self) -> list[Tensor]:
        """Returns the parameters as real, local tensors that share their storage."""
        return self.tensors if self._are_plain else [as_real(local(tensor)) for tensor in self.tensors]


def real_shape(tensor: Tensor) -> torch.Size:
    return torch.Size((*tensor.shape, 2)) if tensor.is_complex() else tensor.shape


def as_real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor.detach().resolve_conj()) if tensor.is_complex() else tensor
